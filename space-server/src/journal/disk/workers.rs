//! The two workers that do the journal's IO, each on a thread of its own.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;

use super::Settings;
use super::folder::{Folder, Part, remove_older};
use super::log::Log;
use super::writer::Writer;
use crate::ServerError;
use crate::engine::effects::{Batch, Effect, Urgency};
use crate::journal::Position;

/// How long lazy effects stay unsynced, and the last record unsealed, when nothing else happens.
const IDLE: Duration = Duration::from_millis(100);

pub enum LogJob {
    Append(Position, Batch),
    /// Goes on in the next file.
    Rotate,
    /// Syncs, in any mode.
    Barrier,
}

pub enum SnapshotJob {
    Begin(u64, Vec<Effect>),
    Continue(Vec<Effect>),
    Finish,
}

pub enum Report {
    /// All batches up to this one have been written, in this many more bytes, and are as safe as
    /// their urgency and the mode ask.
    Appended(Position, u64),
    BarrierPassed,
    LogFailed(ServerError),
    SnapshotContinued,
    /// With its size. The files before it are gone.
    SnapshotFinished(u64),
    SnapshotFailed(ServerError),
}

pub struct LogWorker {
    pub folder: Arc<dyn Folder>,
    pub log: Log,
    pub settings: Settings,
    pub jobs: Receiver<LogJob>,
    pub reports: UnboundedSender<Report>,
}

impl LogWorker {
    /// Works until its jobs end. After any failure the file's state is unknown, so it stops.
    pub fn run(mut self) {
        let served = catch_unwind(AssertUnwindSafe(|| self.serve()));
        if let Err(cause) = served
            .unwrap_or_else(|_| Err(io::Error::other("its writer panicked; please report this")))
        {
            self.fail(&cause);
        }
    }

    pub fn fail(&self, cause: &io::Error) {
        self.report(Report::LogFailed(Part::Log(self.log.number).error(&*self.folder, cause)));
    }

    fn serve(&mut self) -> io::Result<()> {
        let mut unsealed_since: Option<Instant> = None;
        loop {
            let patience = match (unsealed_since, self.settings.sync_interval) {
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
                Err(RecvTimeoutError::Timeout) => self.log.seal()?,
                Err(RecvTimeoutError::Disconnected) => return self.stop(),
            }
            unsealed_since =
                (!self.log.is_sealed()).then(|| unsealed_since.unwrap_or_else(Instant::now));
        }
    }

    pub fn stop(&mut self) -> io::Result<()> {
        self.log.stop(&*self.folder)
    }

    /// Does a job, and with it all appends that have queued up: one record and one sync for them all.
    pub fn work(&mut self, first: LogJob) -> io::Result<()> {
        let (mut batches, mut next) = (Vec::new(), Some(first));
        while let Some(LogJob::Append(position, batch)) = next {
            batches.push((position, batch));
            next = self.jobs.try_recv().ok();
        }
        if let Some((position, _)) = batches.last() {
            let bytes = self.log.append(
                batches.iter().flat_map(|(_, batch)| &batch.effects),
                self.settings.prewrite_bytes,
            )?;
            let synced_from = if self.settings.sync_interval.is_some() {
                Urgency::Always
            } else {
                Urgency::BeforeReplies
            };
            if batches.iter().any(|(_, batch)| batch.urgency >= synced_from) {
                self.log.sync()?;
            }
            self.report(Report::Appended(*position, bytes));
        }
        match next {
            Some(LogJob::Rotate) => self.log.rotate(&*self.folder)?,
            Some(LogJob::Barrier) => {
                self.log.sync()?;
                self.report(Report::BarrierPassed);
            }
            Some(LogJob::Append(..)) | None => {}
        }
        Ok(())
    }

    fn report(&self, report: Report) {
        // Nobody listens once the server is going down.
        let _ = self.reports.send(report);
    }
}

pub struct SnapshotWorker {
    pub folder: Arc<dyn Folder>,
    pub number: u64,
    pub writer: Option<Writer>,
    pub jobs: Receiver<SnapshotJob>,
    pub reports: UnboundedSender<Report>,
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
            Ok(None) => Report::SnapshotContinued,
            Ok(Some(bytes)) => remove_older(&*self.folder, self.number)
                .map_or_else(Report::SnapshotFailed, |()| Report::SnapshotFinished(bytes)),
            Err(cause) => {
                self.discard();
                Report::SnapshotFailed(Part::Snapshot(self.number).error(&*self.folder, &cause))
            }
        };
        let _ = self.reports.send(report);
    }

    /// Gives the snapshot's size once it is finished.
    fn write(&mut self, job: SnapshotJob) -> io::Result<Option<u64>> {
        let (effects, writer) = match (job, self.writer.take()) {
            (SnapshotJob::Begin(number, effects), _) => {
                self.number = number;
                (effects, Writer::create(&*self.folder, Part::Snapshot(number))?)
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
        let _ = self.folder.remove(&Part::Snapshot(self.number).unfinished_name());
    }
}
