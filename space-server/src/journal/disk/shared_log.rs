//! The log, as the engine's thread and the log's own share it.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::jobs::WorkerReport;
use super::settings::DiskSettings;
use crate::engine::persistence::{Batch, Effect, Urgency};
use crate::error::ServerError;
use crate::journal::files::{DataFile, Folder, Log, raise_format};
use crate::journal::interface::Position;

#[derive(Clone)]
pub struct SharedLog {
    folder: Arc<dyn Folder>,
    pub settings: DiskSettings,
    state: Arc<Mutex<State>>,
}

struct State {
    /// After any failure the file's state is unknown, so nothing more is written.
    log: Option<Log>,
    /// A moving average.
    sync_time: Duration,
}

impl SharedLog {
    pub fn new(folder: Arc<dyn Folder>, log: Log, settings: DiskSettings) -> Self {
        // A disk counts as slow until it has shown otherwise.
        let state = State { log: Some(log), sync_time: settings.quick_sync.saturating_mul(2) };
        Self { folder, settings, state: Arc::new(Mutex::new(state)) }
    }

    pub fn with<T>(
        &self,
        work: impl FnOnce(&mut Log, &dyn Folder) -> io::Result<T>,
    ) -> Result<T, ServerError> {
        self.use_log(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner).log, work)
    }

    fn use_log<T>(
        &self,
        slot: &mut Option<Log>,
        work: impl FnOnce(&mut Log, &dyn Folder) -> io::Result<T>,
    ) -> Result<T, ServerError> {
        let mut log = slot.take().ok_or_else(|| ServerError::internal("its log has failed"))?;
        let result = work(&mut log, &*self.folder)
            .map_err(|cause| DataFile::Log(log.number).error(&*self.folder, &cause))?;
        *slot = Some(log);
        Ok(result)
    }

    /// One record and one sync for all the batches, of which there must be some.
    pub fn append(&self, batches: &[(Position, Batch)]) -> Result<WorkerReport, ServerError> {
        self.append_to(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner), batches)
    }

    /// The same, unless it could take long. Also says whether the log had been sealed.
    pub fn append_if_quick(&self, batches: &[(Position, Batch)]) -> Option<(WorkerReport, bool)> {
        let mut state = self
            .state
            .try_lock()
            .ok()
            .filter(|state| state.sync_time < self.settings.quick_sync)?;
        let was_sealed = state.log.as_ref()?.is_sealed();
        Some((
            self.append_to(&mut state, batches).unwrap_or_else(WorkerReport::LogFailed),
            was_sealed,
        ))
    }

    fn append_to(
        &self,
        state: &mut State,
        batches: &[(Position, Batch)],
    ) -> Result<WorkerReport, ServerError> {
        let DiskSettings { sync_interval, quick_sync, prewrite_bytes, .. } = self.settings;
        let synced_from =
            if sync_interval.is_some() { Urgency::Always } else { Urgency::BeforeReplies };
        self.use_log(&mut state.log, |log, folder| {
            let effects = || batches.iter().flat_map(|(_, batch)| &batch.effects);
            raise_format(folder, effects().map(Effect::format).max().unwrap_or_default())?;
            let bytes = log.append(effects(), prewrite_bytes)?;
            if batches.iter().any(|(_, batch)| batch.urgency >= synced_from) {
                let started = Instant::now();
                log.sync()?;
                // One slow sync, as when the file has grown, does not make a slow disk.
                state.sync_time = state.sync_time - state.sync_time / 8
                    + started.elapsed().min(quick_sync.saturating_mul(4)) / 8;
            }
            Ok(WorkerReport::Appended(
                batches.last().map(|(position, _)| *position).unwrap_or_default(),
                bytes,
            ))
        })
    }
}
