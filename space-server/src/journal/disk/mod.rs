//! A journal in a folder: a checksummed log, and snapshots that let old logs go.

mod compaction;
pub mod folder;
pub mod format;
pub mod handover;
pub mod load;
pub mod log;
mod new_folder;
pub mod open;
pub mod reader;
mod real;
mod repair;
#[cfg(test)]
pub mod tests;
mod workers;
pub mod writer;

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::task::{Context, Poll, ready};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{Backlog, Journal, Position};
use crate::ServerError;
use crate::engine::Engine;
use crate::engine::effects::Urgency;
use crate::engine::stored::Stored;
use crate::net::Secrets;
use compaction::Compaction;
use folder::Folder;
use log::Log;
pub use new_folder::NewFolder;
pub use real::RealFolder;
pub use repair::{Findings, check, salvage};
use workers::{LogJob, LogWorker, Report, SnapshotJob, SnapshotWorker};

#[cfg(not(feature = "cluster"))]
pub const NEEDS_CLUSTER: &str =
    "it is the folder of a cluster's member, which needs the feature `cluster`";

#[derive(Clone, Copy, Debug)]
struct Settings {
    /// `None` syncs before each reply.
    sync_interval: Option<Duration>,
    prewrite_bytes: usize,
    /// How far the files may grow past twice the live data before a snapshot is taken.
    slack_bytes: u64,
    /// How much of a snapshot the engine hands over at a time.
    slice_bytes: usize,
}

/// The ways to the two workers. Dropping it tells them to finish.
struct Jobs {
    log: Sender<LogJob>,
    snapshot: Sender<SnapshotJob>,
}

impl Jobs {
    fn log(&self, job: LogJob) {
        // A worker that is gone has reported why.
        let _ = self.log.send(job);
    }

    fn snapshot(&self, job: SnapshotJob) {
        let _ = self.snapshot.send(job);
    }
}

/// The part of the journal that runs beside the engine. It does no IO itself.
pub struct Disk {
    jobs: Option<Jobs>,
    reports: UnboundedReceiver<Report>,
    threads: Vec<JoinHandle<()>>,
    backlog: Backlog,
    compaction: Compaction,
}

impl Disk {
    /// Opens or sets up a data folder, and gives what it holds.
    pub fn open(
        folder: Arc<dyn Folder>,
        sync_interval: Option<Duration>,
    ) -> Result<(Self, Secrets, Stored), ServerError> {
        handover::check_unmarked(&*folder)?;
        let opened = open::open(&*folder)?;
        let settings = Settings {
            sync_interval,
            prewrite_bytes: 1 << 20,
            slack_bytes: 16 << 20,
            slice_bytes: 1 << 20,
        };
        let (mut disk, log, snapshots) = Self::new(folder, opened.log, opened.bytes, settings);
        let thread = |name: &str| std::thread::Builder::new().name(name.to_owned());
        disk.threads.push(thread("space-log").spawn(|| log.run()).map_err(ServerError::internal)?);
        disk.threads.push(
            thread("space-snapshot").spawn(|| snapshots.run()).map_err(ServerError::internal)?,
        );
        Ok((disk, opened.secrets, opened.stored))
    }

    fn new(
        folder: Arc<dyn Folder>,
        log: Log,
        bytes: u64,
        settings: Settings,
    ) -> (Self, LogWorker, SnapshotWorker) {
        let ((log_sender, log_jobs), (snapshot_sender, snapshot_jobs)) = (channel(), channel());
        let (report_sender, reports) = unbounded_channel();
        let disk = Self {
            jobs: Some(Jobs { log: log_sender, snapshot: snapshot_sender }),
            reports,
            threads: Vec::new(),
            backlog: Backlog::default(),
            compaction: Compaction::new(settings, log.number, bytes),
        };
        let snapshots = SnapshotWorker {
            folder: Arc::clone(&folder),
            number: 0,
            writer: None,
            jobs: snapshot_jobs,
            reports: report_sender.clone(),
        };
        (
            disk,
            LogWorker { folder, log, settings, jobs: log_jobs, reports: report_sender },
            snapshots,
        )
    }
}

impl Journal for Disk {
    fn append(&mut self, engine: &mut Engine, _: bool) -> Position {
        if let Some(batch) = engine.poll_effects() {
            let (position, _) = self.backlog.add(&batch.effects, batch.urgency > Urgency::Lazy);
            if let Some(jobs) = &self.jobs {
                jobs.log(LogJob::Append(position, batch));
            }
        }
        self.backlog.awaited
    }

    fn safe(&self) -> Position {
        self.backlog.safe
    }

    fn is_congested(&self) -> bool {
        self.backlog.is_congested()
    }

    fn poll_progress(
        &mut self,
        context: &mut Context<'_>,
        engine: &Engine,
    ) -> Poll<Result<(), ServerError>> {
        let (Some(report), Some(jobs)) = (ready!(self.reports.poll_recv(context)), &self.jobs)
        else {
            return Poll::Ready(Err(ServerError::internal("its journal has stopped")));
        };
        match report {
            Report::LogFailed(error) => return Poll::Ready(Err(error)),
            Report::Appended(position, _) => self.backlog.confirm(position),
            _ => {}
        }
        self.compaction.handle(report, engine, jobs);
        Poll::Ready(Ok(()))
    }

    fn close(&mut self) -> Result<(), ServerError> {
        self.jobs = None;
        for thread in self.threads.drain(..) {
            thread.join().map_err(|_| {
                ServerError::internal("a thread of its journal panicked; please report this")
            })?;
        }
        while let Ok(report) = self.reports.try_recv() {
            match report {
                Report::LogFailed(error) => return Err(error),
                Report::Appended(position, _) => self.backlog.confirm(position),
                _ => {}
            }
        }
        Ok(())
    }
}

/// The folder's lock goes only when the workers have.
impl Drop for Disk {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
