//! The part of the disk journal that runs beside the engine.

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::task::{Context, Poll, Waker, ready};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::compaction::Compaction;
use super::jobs::{Jobs, LogJob, WorkerReport};
use super::settings::DiskSettings;
use super::shared_log::SharedLog;
use super::workers::{LogWorker, SnapshotWorker};
use crate::engine::Engine;
use crate::engine::persistence::{Batch, Stored, Urgency};
use crate::error::ServerError;
use crate::journal::files::{Folder, Log, Secrets, check_unmarked, open};
use crate::journal::interface::{Journal, Position};
use crate::journal::pending::PendingBatches;

/// More than this always goes to the log's thread.
const SHORTCUT_BYTES: usize = 256 << 10;

pub struct Disk {
    jobs: Option<Jobs>,
    reports: UnboundedReceiver<WorkerReport>,
    threads: Vec<JoinHandle<()>>,
    log: SharedLog,
    /// Gathered until the thread has dealt with all calls that have come.
    pub(super) gathered: Vec<(Position, Batch)>,
    waker: Option<Waker>,
    pending: PendingBatches,
    compaction: Compaction,
}

impl Disk {
    /// Opens or sets up a data folder, and gives what it holds.
    pub fn open(
        folder: Arc<dyn Folder>,
        sync_interval: Option<Duration>,
    ) -> Result<(Self, Secrets, Stored), ServerError> {
        check_unmarked(&*folder)?;
        let opened = open(&*folder)?;
        let settings = DiskSettings {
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

    pub(super) fn new(
        folder: Arc<dyn Folder>,
        log: Log,
        bytes: u64,
        settings: DiskSettings,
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
            pending: PendingBatches::default(),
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
    fn dispatch(&mut self) -> Option<WorkerReport> {
        let is_unused =
            self.gathered.len() == self.pending.sizes.len() && self.compaction.is_idle();
        if is_unused
            && self.pending.bytes <= SHORTCUT_BYTES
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
            let (position, _) = self.pending.add(&batch.effects, batch.urgency > Urgency::Lazy);
            self.gathered.push((position, batch));
            self.waker.take().into_iter().for_each(Waker::wake);
        }
        self.pending.awaited
    }

    fn safe(&self) -> Position {
        self.pending.safe
    }

    fn backlog(&self) -> usize {
        self.pending.bytes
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
            WorkerReport::LogFailed(error) => return Poll::Ready(Err(error)),
            WorkerReport::Appended(position, _) => self.pending.confirm(position),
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
                WorkerReport::LogFailed(error) => return Err(error),
                WorkerReport::Appended(position, _) => self.pending.confirm(position),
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
