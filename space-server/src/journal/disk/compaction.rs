//! Decides when to take a snapshot, and feeds it from the engine a slice at a time.
//!
//! A snapshot begins together with a new log file. It sees each entry at some later moment, and
//! replaying that log over it makes up for the difference.

use super::jobs::{Jobs, LogJob, SnapshotJob, WorkerReport};
use super::settings::DiskSettings;
use crate::engine::Engine;
use crate::engine::persistence::SnapshotCursor;

enum Stage {
    Idle,
    Copying(SnapshotCursor),
    /// The snapshot may show effects that the log has not synced, so it must not be real yet.
    AwaitingLog,
    Finishing,
}

pub struct Compaction {
    settings: DiskSettings,
    stage: Stage,
    log_number: u64,
    /// The size of the files, apart from a snapshot that is being written.
    bytes: u64,
    /// The files' size, and the engine's estimate of live data, when the last snapshot began.
    at_start: (u64, u64),
    /// How much larger than that estimate the last snapshot was: receipts, registrations and names.
    surplus: u64,
    /// After a failure, the size that the files must reach before the next try.
    retry_at: u64,
}

impl Compaction {
    pub fn new(settings: DiskSettings, log_number: u64, bytes: u64) -> Self {
        Self {
            settings,
            stage: Stage::Idle,
            log_number,
            bytes,
            at_start: (0, 0),
            surplus: 0,
            retry_at: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    pub fn handle(&mut self, report: WorkerReport, engine: &Engine, jobs: &Jobs) {
        match (report, &mut self.stage) {
            (WorkerReport::Appended(_, bytes), _) => self.bytes += bytes,
            (WorkerReport::SnapshotContinued, Stage::Copying(cursor)) if cursor.is_done() => {
                jobs.log(LogJob::Barrier);
                self.stage = Stage::AwaitingLog;
            }
            (WorkerReport::SnapshotContinued, Stage::Copying(cursor)) => {
                jobs.snapshot(SnapshotJob::Continue(
                    engine.continue_snapshot(cursor, self.settings.slice_bytes),
                ));
            }
            (WorkerReport::BarrierPassed, _) => {
                jobs.snapshot(SnapshotJob::Finish);
                self.stage = Stage::Finishing;
            }
            (WorkerReport::SnapshotFinished(size), _) => {
                tracing::debug!(size, "took a snapshot");
                let (bytes_before, estimate) = self.at_start;
                (self.bytes, self.surplus) =
                    (self.bytes - bytes_before + size, size.saturating_sub(estimate));
                (self.stage, self.retry_at) = (Stage::Idle, 0);
            }
            (WorkerReport::SnapshotFailed(error), _) => {
                tracing::warn!(%error, "a snapshot failed; the log keeps everything, and grows until one succeeds");
                (self.stage, self.retry_at) = (Stage::Idle, self.bytes + self.settings.slack_bytes);
            }
            _ => {}
        }
        let live = engine.stored_bytes();
        // With the new snapshot beside them, the files then peak at about three times the live data.
        let threshold = 2 * (live + self.surplus) + self.settings.slack_bytes;
        if self.is_idle() && self.bytes > threshold.max(self.retry_at) {
            let (head, cursor) = engine.begin_snapshot();
            self.log_number += 1;
            jobs.log(LogJob::Rotate);
            jobs.snapshot(SnapshotJob::Begin(self.log_number, head));
            (self.stage, self.at_start) = (Stage::Copying(cursor), (self.bytes, live));
        }
    }
}
