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
mod shared_log;
#[cfg(test)]
pub mod tests;
mod workers;
pub mod writer;

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::task::{Context, Poll, Waker, ready};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{Backlog, Journal, Position};
use crate::ServerError;
use crate::engine::Engine;
use crate::engine::effects::{Batch, Urgency};
use crate::engine::stored::Stored;
use crate::net::Secrets;
use compaction::Compaction;
use folder::Folder;
use log::Log;
pub use new_folder::NewFolder;
pub use real::RealFolder;
pub use repair::{Findings, check, salvage};
use shared_log::SharedLog;
use workers::{LogJob, LogWorker, Report, SnapshotJob, SnapshotWorker};

#[cfg(not(feature = "cluster"))]
pub const NEEDS_CLUSTER: &str =
    "it is the folder of a cluster's member, which needs the feature `cluster`";

#[derive(Clone, Copy, Debug)]
struct Settings {
    /// `None` syncs before each reply.
    sync_interval: Option<Duration>,
    /// While syncs take less than this, small batches are written on the engine's thread.
    quick_sync: Duration,
    prewrite_bytes: usize,
    /// How far the files may grow past twice the live data before a snapshot is taken.
    slack_bytes: u64,
    /// An old log of up to this size is kept to be written over.
    spare_bytes: u64,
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

/// More than this always goes to the log's thread.
const SHORTCUT_BYTES: usize = 256 << 10;

/// The part of the journal that runs beside the engine.
pub struct Disk {
    jobs: Option<Jobs>,
    reports: UnboundedReceiver<Report>,
    threads: Vec<JoinHandle<()>>,
    log: SharedLog,
    /// Gathered until the thread has dealt with all calls that have come.
    gathered: Vec<(Position, Batch)>,
    waker: Option<Waker>,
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
            quick_sync: Duration::from_micros(400),
            prewrite_bytes: 1 << 20,
            slack_bytes: 16 << 20,
            spare_bytes: 32 << 20,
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
        let compaction = Compaction::new(settings, log.number, bytes);
        let log = SharedLog::new(Arc::clone(&folder), log, settings);
        let disk = Self {
            log: log.clone(),
            gathered: Vec::new(),
            waker: None,
            jobs: Some(Jobs { log: log_sender, snapshot: snapshot_sender }),
            reports,
            threads: Vec::new(),
            backlog: Backlog::default(),
            compaction,
        };
        let snapshots = SnapshotWorker {
            folder,
            spare_bytes: settings.spare_bytes,
            number: 0,
            writer: None,
            jobs: snapshot_jobs,
            reports: report_sender.clone(),
        };
        (disk, LogWorker { log, jobs: log_jobs, reports: report_sender }, snapshots)
    }

    /// Has the gathered batches written, and gives the report if that is done already.
    ///
    /// Waking another thread and hearing back from it can take longer than a quick disk's sync does.
    fn dispatch(&mut self) -> Option<Report> {
        let is_unused =
            self.gathered.len() == self.backlog.sizes.len() && self.compaction.is_idle();
        if is_unused
            && self.backlog.bytes <= SHORTCUT_BYTES
            && !self.gathered.is_empty()
            && let Some((report, was_sealed)) = self.log.append_if_quick(&self.gathered)
        {
            self.gathered.clear();
            self.jobs.iter().filter(|_| was_sealed).for_each(|jobs| jobs.log(LogJob::SealSoon));
            return Some(report);
        }
        self.hand_over();
        None
    }

    fn hand_over(&mut self) {
        for (position, batch) in self.gathered.drain(..) {
            if let Some(jobs) = &self.jobs {
                jobs.log(LogJob::Append(position, batch));
            }
        }
    }
}

impl Journal for Disk {
    fn append(&mut self, engine: &mut Engine, _: bool) -> Position {
        if let Some(batch) = engine.poll_effects() {
            let (position, _) = self.backlog.add(&batch.effects, batch.urgency > Urgency::Lazy);
            self.gathered.push((position, batch));
            self.waker.take().into_iter().for_each(Waker::wake);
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
        self.waker.get_or_insert_with(|| context.waker().clone()).clone_from(context.waker());
        let report = match self.dispatch() {
            None => ready!(self.reports.poll_recv(context)),
            report => report,
        };
        let (Some(report), Some(jobs)) = (report, &self.jobs) else {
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
        self.hand_over();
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
