//! What the journal asks of its two workers, and what they report.

use std::sync::mpsc::Sender;

use crate::engine::persistence::{Batch, Effect};
use crate::error::ServerError;
use crate::journal::interface::Position;

pub enum LogJob {
    Append(Position, Batch),
    /// Goes on in the next file.
    Rotate,
    /// Syncs, in any mode.
    Barrier,
    /// The engine's thread has written to a log that was sealed.
    SealSoon,
}

pub enum SnapshotJob {
    Begin(u64, Vec<Effect>),
    Continue(Vec<Effect>),
    Finish,
}

pub enum WorkerReport {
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

/// The ways to the two workers. Dropping it tells them to finish.
pub(super) struct Jobs {
    pub log: Sender<LogJob>,
    pub snapshot: Sender<SnapshotJob>,
}

impl Jobs {
    pub fn log(&self, job: LogJob) {
        // A worker that is gone has reported why.
        let _ = self.log.send(job);
    }

    pub fn snapshot(&self, job: SnapshotJob) {
        let _ = self.snapshot.send(job);
    }
}
