//! The two workers that do the journal's IO, each on a thread of its own.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;

use super::jobs::{LogJob, SnapshotJob, WorkerReport};
use super::shared_log::SharedLog;
use crate::error::ServerError;
use crate::journal::files::{DataFile, Folder, Log, Writer, keep_spare, remove_older};

/// How long lazy effects stay unsynced, and the last record unsealed, when nothing else happens.
const IDLE: Duration = Duration::from_millis(100);

pub struct LogWorker {
    pub log: SharedLog,
    pub jobs: Receiver<LogJob>,
    pub reports: UnboundedSender<WorkerReport>,
}

impl LogWorker {
    /// Works until its jobs end, or one fails.
    pub fn run(mut self) {
        let served = catch_unwind(AssertUnwindSafe(|| self.serve()));
        if let Err(error) = served.unwrap_or_else(|_| {
            Err(ServerError::internal("its log's writer panicked; please report this"))
        }) {
            self.report(WorkerReport::LogFailed(error));
        }
    }

    fn serve(&mut self) -> Result<(), ServerError> {
        let mut unsealed_since: Option<Instant> = None;
        loop {
            let patience = match (unsealed_since, self.log.settings.sync_interval) {
                (None, _) => Duration::MAX,
                (Some(_), None) => IDLE,
                (Some(since), Some(interval)) => interval.saturating_sub(since.elapsed()),
            };
            // A steady stream of jobs must not put off a relaxed sync.
            match if patience.is_zero() {
                Err(RecvTimeoutError::Timeout)
            } else {
                self.jobs.recv_timeout(patience)
            } {
                Ok(job) => self.work(job)?,
                Err(RecvTimeoutError::Timeout) => {
                    self.seal()?;
                    unsealed_since = None;
                }
                Err(RecvTimeoutError::Disconnected) => return self.stop(),
            }
            unsealed_since = self
                .log
                .with(|log, _| Ok(!log.is_sealed()))?
                .then(|| unsealed_since.unwrap_or_else(Instant::now));
        }
    }

    pub fn seal(&mut self) -> Result<(), ServerError> {
        self.log.with(|log, _| log.seal())
    }

    pub fn stop(&mut self) -> Result<(), ServerError> {
        self.log.with(Log::stop)
    }

    /// Does a job, and with it all appends that have queued up.
    pub fn work(&mut self, first: LogJob) -> Result<(), ServerError> {
        let (mut batches, mut next) = (Vec::new(), Some(first));
        while let Some(LogJob::Append(position, batch)) = next {
            batches.push((position, batch));
            next = self.jobs.try_recv().ok();
        }
        if !batches.is_empty() {
            self.report(self.log.append(&batches)?);
        }
        match next {
            Some(LogJob::Rotate) => self.log.with(Log::rotate)?,
            Some(LogJob::Barrier) => {
                self.log.with(|log, _| log.sync())?;
                self.report(WorkerReport::BarrierPassed);
            }
            Some(LogJob::Append(..) | LogJob::SealSoon) | None => {}
        }
        Ok(())
    }

    pub fn report(&self, report: WorkerReport) {
        // Nobody listens once the server is going down.
        let _ = self.reports.send(report);
    }
}

pub struct SnapshotWorker {
    pub folder: Arc<dyn Folder>,
    pub spare_bytes: u64,
    pub number: u64,
    pub writer: Option<Writer>,
    pub jobs: Receiver<SnapshotJob>,
    pub reports: UnboundedSender<WorkerReport>,
}

impl SnapshotWorker {
    pub fn run(mut self) {
        while let Ok(job) = self.jobs.recv() {
            self.work(job);
        }
        self.discard();
    }

    pub fn work(&mut self, job: SnapshotJob) {
        let report = match self.write(job) {
            Ok(None) => WorkerReport::SnapshotContinued,
            Ok(Some(bytes)) => {
                keep_spare(&*self.folder, self.number - 1, self.spare_bytes);
                remove_older(&*self.folder, self.number)
                    .map_or_else(WorkerReport::SnapshotFailed, |()| {
                        WorkerReport::SnapshotFinished(bytes)
                    })
            }
            Err(cause) => {
                self.discard();
                WorkerReport::SnapshotFailed(
                    DataFile::Snapshot(self.number).error(&*self.folder, &cause),
                )
            }
        };
        let _ = self.reports.send(report);
    }

    /// Gives the snapshot's size once it is finished.
    fn write(&mut self, job: SnapshotJob) -> io::Result<Option<u64>> {
        let (effects, writer) = match (job, self.writer.take()) {
            (SnapshotJob::Begin(number, effects), _) => {
                self.number = number;
                (effects, Writer::create(&*self.folder, DataFile::Snapshot(number))?)
            }
            (SnapshotJob::Continue(effects), Some(writer)) => (effects, writer),
            (SnapshotJob::Finish, Some(writer)) => return writer.finish(&*self.folder).map(Some),
            (_, None) => return Err(io::Error::other("the snapshot was never begun")),
        };
        self.writer.insert(writer).write_effects(effects).map(|()| None)
    }

    fn discard(&mut self) {
        self.writer = None;
        // Mostly there is no such file, and the next start removes one that is left.
        let _ = self.folder.remove(&DataFile::Snapshot(self.number).unfinished_name());
    }
}
