//! Times what the log asks of the disk, so that a member can tell a slow one from one that hangs.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use slab::Slab;

use crate::journal::files::{File, Folder, Mode};

/// A request that takes this long hangs, unless syncs are known to be slow here.
const HANG: Duration = Duration::from_secs(2);
const USUAL_SYNCS_IN_A_HANG: u32 = 4;
/// How many syncs show what is usual.
const SAMPLES: usize = 5;

#[derive(Default)]
pub struct DiskWatch(Mutex<State>);

#[derive(Default)]
struct State {
    /// When each request that is under way began.
    requests: Slab<Instant>,
    syncs: VecDeque<Duration>,
    /// What the system said, while the log waits for room.
    full: Option<String>,
}

impl State {
    fn usual_sync(&self) -> Duration {
        let mut syncs = Vec::from(self.syncs.clone());
        syncs.sort_unstable_by(|one, other| other.cmp(one));
        syncs.get(SAMPLES / 2).copied().unwrap_or_default()
    }

    fn hangs(&self, now: Instant) -> bool {
        let oldest = self.requests.iter().map(|(_, began)| *began).min();
        oldest
            .is_some_and(|began| now - began > HANG.max(USUAL_SYNCS_IN_A_HANG * self.usual_sync()))
    }
}

impl DiskWatch {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Why the log cannot be written now, in words that follow "its disk".
    pub fn trouble(&self) -> Option<String> {
        let state = self.state();
        let full = state.full.as_ref().map(|cause| format!("is full ({cause}); free some space"));
        full.or_else(|| state.hangs(Instant::now()).then(|| "hangs".to_owned()))
    }

    pub fn is_busy(&self) -> bool {
        !self.state().requests.is_empty()
    }

    /// What the next sync is likely to take. A hang that is over counts for little.
    pub fn sync_time(&self) -> Duration {
        let state = self.state();
        state
            .usual_sync()
            .max(state.syncs.back().map_or(Duration::ZERO, |last| *last.min(&(HANG / 2))))
    }

    pub(super) fn set_full(&self, cause: Option<&io::Error>) {
        self.state().full = cause.map(io::Error::to_string);
    }

    fn watch<T>(&self, request: impl FnOnce() -> T) -> T {
        let key = self.state().requests.insert(Instant::now());
        let result = request();
        self.state().requests.remove(key);
        result
    }

    fn note_sync(&self, took: Duration) {
        let syncs = &mut self.state().syncs;
        syncs.drain(..syncs.len().saturating_sub(SAMPLES - 1));
        syncs.push_back(took);
    }
}

pub struct WatchedFolder {
    pub plain: Arc<dyn Folder>,
    pub watch: Arc<DiskWatch>,
}

impl Folder for WatchedFolder {
    fn path(&self) -> PathBuf {
        self.plain.path()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.watch.watch(|| self.plain.list())
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let plain = self.watch.watch(|| self.plain.open(name, mode))?;
        Ok(Box::new(WatchedFile { plain, watch: Arc::clone(&self.watch) }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.watch.watch(|| self.plain.rename(from, to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.watch.watch(|| self.plain.remove(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.watch.watch(|| self.plain.sync())
    }
}

struct WatchedFile {
    plain: Box<dyn File>,
    watch: Arc<DiskWatch>,
}

impl File for WatchedFile {
    fn len(&mut self) -> io::Result<u64> {
        self.watch.watch(|| self.plain.len())
    }

    fn is_shared(&mut self) -> io::Result<bool> {
        self.watch.watch(|| self.plain.is_shared())
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.watch.watch(|| self.plain.read_at(offset, buffer))
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.watch.watch(|| self.plain.write_at(offset, bytes))
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.watch.watch(|| self.plain.truncate(len))
    }

    fn sync(&mut self) -> io::Result<()> {
        let began = Instant::now();
        self.watch.watch(|| self.plain.sync()).inspect(|()| self.watch.note_sync(began.elapsed()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_that_is_always_slow_gets_more_time_and_one_hang_does_not() {
        let (watch, began, second) = (DiskWatch::default(), Instant::now(), Duration::from_secs(1));
        watch.state().requests.insert(began);
        let hangs_after = |seconds| watch.state().hangs(began + second * seconds);
        [60, 0, 0, 0, 60].into_iter().for_each(|seconds| watch.note_sync(second * seconds));
        assert_eq!((hangs_after(1), hangs_after(3), watch.sync_time()), (false, true, second));
        (0..3).for_each(|_| watch.note_sync(second * 3));
        assert_eq!(
            (hangs_after(11), hangs_after(13), watch.sync_time()),
            (false, true, second * 3)
        );
    }
}
