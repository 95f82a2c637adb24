//! The real journal and its workers on a simulated disk, stepped by hand instead of by threads.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;

use super::simulated::SimulatedFolder;
use crate::engine::tests::rig::*;
use crate::error::ServerError;
use crate::journal::disk::jobs::WorkerReport;
use crate::journal::disk::journal::Disk;
use crate::journal::disk::settings::DiskSettings;
use crate::journal::disk::workers::{LogWorker, SnapshotWorker};
use crate::journal::files::open;
use crate::journal::interface::{Journal, Position};
use crate::journal::runs::next_run;

pub struct Machine {
    pub disk: Disk,
    log: Option<LogWorker>,
    snapshots: SnapshotWorker,
    pub failure: Option<ServerError>,
}

impl Machine {
    /// With tiny sizes, so that a short history takes several snapshots in several slices.
    pub fn boot(
        folder: &SimulatedFolder,
        relaxed: bool,
        now: Time,
    ) -> Result<(Self, Rig), ServerError> {
        let opened = open(folder)?;
        let settings = DiskSettings {
            sync_interval: relaxed.then_some(Duration::MAX),
            quick_sync: Duration::from_secs(if folder.state().is_quick { 3600 } else { 0 }),
            spare_bytes: 2000,
            prewrite_bytes: 2000,
            slack_bytes: 300,
            slice_bytes: 500,
        };
        let (disk, log, snapshots) =
            Disk::new(Arc::new(folder.clone()), opened.log, opened.bytes, settings);
        let (run, now) = (next_run(opened.stored.run, relaxed, now), now.max(opened.stored.time));
        let mut rig = Rig::around(Engine::recover(opened.stored, run, Limits::default(), now), now);
        rig.engine.allow_format(Format::NEWEST);
        rig.pass(Span::ZERO);
        Ok((Self { disk, log: Some(log), snapshots, failure: None }, rig))
    }

    pub fn append(&mut self, rig: &mut Rig) -> Position {
        self.disk.append(&mut rig.engine, false)
    }

    /// Lets one of the three threads do one thing.
    pub fn step(&mut self, rig: &Rig, rng: &mut Rng) {
        match rng.u8(..10) {
            0 => self.use_log(LogWorker::seal),
            1..4 => _ = self.step_log(),
            4..6 => _ = self.step_snapshots(),
            _ => _ = self.step_engine(rig),
        }
    }

    /// Works until there is nothing left to do.
    pub fn settle(&mut self, rig: &mut Rig) {
        self.append(rig);
        while self.step_log() || self.step_snapshots() || self.step_engine(rig) {}
    }

    /// What the log's thread does when it has been idle for a moment.
    pub fn rest(&mut self) {
        self.use_log(LogWorker::seal);
    }

    /// An orderly end of the log's thread.
    pub fn stop(&mut self) {
        self.use_log(LogWorker::stop);
    }

    pub fn step_log(&mut self) -> bool {
        let job = self.log.as_ref().and_then(|worker| worker.jobs.try_recv().ok());
        job.map(|job| self.use_log(|worker| worker.work(job))).is_some()
    }

    fn use_log(&mut self, work: impl FnOnce(&mut LogWorker) -> Result<(), ServerError>) {
        if let Some(Err(cause)) = self.log.as_mut().map(work) {
            self.log.take().unwrap().report(WorkerReport::LogFailed(cause));
        }
    }

    pub fn step_snapshots(&mut self) -> bool {
        self.snapshots.jobs.try_recv().map(|job| self.snapshots.work(job)).is_ok()
    }

    pub fn step_engine(&mut self, rig: &Rig) -> bool {
        if self.failure.is_some() {
            return false;
        }
        let had_batches = !self.disk.gathered.is_empty();
        let Poll::Ready(progress) =
            self.disk.poll_progress(&mut Context::from_waker(Waker::noop()), &rig.engine)
        else {
            return had_batches;
        };
        self.failure = progress.err();
        true
    }
}
