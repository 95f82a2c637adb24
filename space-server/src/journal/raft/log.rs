//! The Raft log as openraft uses it. Other threads go to the disk, so that heartbeats never wait for it.

use std::fmt::Debug;
use std::ops::RangeBounds;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use tokio::sync::watch;
use tokio::task::spawn_blocking;

use super::disk_watch::{DiskWatch, WatchedFolder};
use super::log_files::{Extent, LogFiles, RaftLog, WriteError, remove_files_before};
use super::log_index::{Located, LogIndex, LogRecord, VoteAndMarkers};
use super::types::{Entry, LogId, StorageError, Types, Vote, storage_error};
use crate::error::ServerError;

/// The most that is on its way to one member, unless one entry is larger.
const UNCONFIRMED_BYTES: usize = 12 << 20;
/// How often a full disk is tried again.
const RETRY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct SharedRaftLog(Arc<Shared>);

struct Shared {
    /// Never held while the disk works.
    index: Mutex<LogIndex>,
    files: Mutex<LogFiles>,
    folder: Arc<WatchedFolder>,
    cache: u64,
    synced: watch::Sender<Synced>,
    needs_seal: AtomicBool,
    /// Held while files are being removed.
    removal: Mutex<()>,
}

/// How far the log has got.
#[derive(Clone, Copy)]
pub struct Synced {
    pub last_entry: Option<LogId>,
    pub extent: Extent,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SharedRaftLog {
    pub fn new(RaftLog { files, index }: RaftLog) -> Self {
        Self(Arc::new(Shared {
            synced: watch::Sender::new(Synced { last_entry: index.last_id(), extent: files.end() }),
            index: index.into(),
            folder: Arc::clone(&files.folder),
            cache: files.sizes.cache,
            files: files.into(),
            needs_seal: AtomicBool::new(false),
            removal: Mutex::default(),
        }))
    }

    pub fn index(&self) -> MutexGuard<'_, LogIndex> {
        lock(&self.0.index)
    }

    pub fn disk(&self) -> &DiskWatch {
        &self.0.folder.watch
    }

    pub fn synced(&self) -> Synced {
        *self.0.synced.borrow()
    }

    /// Waits until the log has a later entry than this.
    pub async fn grown_past(&self, last: Option<LogId>) -> Option<LogId> {
        // This holds the sender.
        let _ = self.0.synced.subscribe().wait_for(|synced| synced.last_entry > last).await;
        self.synced().last_entry
    }

    /// Has damage to the last record not pass for a crash. It costs a write, so it is for quiet times.
    pub fn seal_soon(&self) {
        if self.0.needs_seal.swap(false, Relaxed) {
            let shared = Arc::clone(&self.0);
            spawn_blocking(move || lock(&shared.files).seal());
        }
    }

    pub async fn close(&self) -> Result<(), ServerError> {
        let shared = Arc::clone(&self.0);
        spawn_blocking(move || lock(&shared.files).close()).await.map_err(ServerError::internal)?
    }

    /// Changes the markers, cuts and adds entries, and syncs, all as one step. It waits for room.
    async fn write(
        &self,
        change: impl FnOnce(&mut VoteAndMarkers),
        cut: Option<u64>,
        entries: Vec<Entry>,
    ) -> Result<(), StorageError> {
        let mut record = LogRecord { markers: self.index().markers, cut, entries };
        change(&mut record.markers);
        let (start, extent) = loop {
            let shared = Arc::clone(&self.0);
            let append = move || {
                let mut files = lock(&shared.files);
                (files.append(&record).map(|start| (start, files.end())), record)
            };
            let outcome;
            (outcome, record) = spawn_blocking(append).await.map_err(storage_error)?;
            match outcome {
                Ok(written) => break written,
                Err(WriteError::Full(cause)) => self.disk().set_full(Some(&cause)),
                Err(WriteError::Fatal(error)) => return Err(storage_error(error)),
            }
            tokio::time::sleep(RETRY).await;
        };
        self.disk().set_full(None);
        let mut index = self.index();
        index.apply(record, start.file, start.offset, self.0.cache);
        self.0.synced.send_replace(Synced { last_entry: index.last_id(), extent });
        self.0.needs_seal.store(true, Relaxed);
        Ok(())
    }

    async fn read(&self, located: Located) -> Result<Vec<Entry>, StorageError> {
        let folder = Arc::clone(&self.0.folder);
        if !located.needs_disk() {
            return located.read(&*folder).map_err(storage_error);
        }
        let read = spawn_blocking(move || located.read(&*folder)).await;
        read.map_err(storage_error)?.map_err(storage_error)
    }
}

impl RaftLogReader<Types> for SharedRaftLog {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        indexes: R,
    ) -> Result<Vec<Entry>, StorageError> {
        let located = self.index().locate(indexes, usize::MAX);
        self.read(located).await
    }
}

/// Reads for one other member.
pub struct LogReader {
    log: SharedRaftLog,
    /// What came from the disk last. Whatever is still unconfirmed is asked for again.
    recent: Vec<Entry>,
}

impl RaftLogReader<Types> for LogReader {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        indexes: R,
    ) -> Result<Vec<Entry>, StorageError> {
        self.log.try_get_log_entries(indexes).await
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<Entry>, StorageError> {
        let mut located = self.log.index().locate(start..end, UNCONFIRMED_BYTES);
        let is_far_behind = located.needs_disk();
        located.reuse(&std::mem::take(&mut self.recent));
        let entries = self.log.read(located).await;
        // A replication that has been called off may still ask for what has been purged since.
        if self.log.index().id_at(start).is_none() {
            return Ok(Vec::new());
        }
        entries.inspect(|entries| {
            self.recent.extend(entries.iter().filter(|_| is_far_behind).cloned())
        })
    }
}

impl RaftLogStorage<Types> for SharedRaftLog {
    type LogReader = LogReader;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, StorageError> {
        let index = self.index();
        Ok(LogState { last_purged_log_id: index.markers.purged, last_log_id: index.last_id() })
    }

    async fn get_log_reader(&mut self) -> LogReader {
        LogReader { log: self.clone(), recent: Vec::new() }
    }

    async fn save_vote(&mut self, vote: &Vote) -> Result<(), StorageError> {
        // That a candidate has won can ride on the next record: the vote for it keeps out the same others.
        if let Some(saved) = &mut self.index().markers.vote
            && saved.leader_id == vote.leader_id
        {
            *saved = *vote;
            return Ok(());
        }
        self.write(|markers| markers.vote = Some(*vote), None, Vec::new()).await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote>, StorageError> {
        Ok(self.index().markers.vote)
    }

    /// It rides on the next record. It only lets a start apply entries before it hears from a leader.
    async fn save_committed(&mut self, committed: Option<LogId>) -> Result<(), StorageError> {
        self.index().markers.committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> Result<Option<LogId>, StorageError> {
        Ok(self.index().markers.committed)
    }

    async fn append<I>(
        &mut self,
        entries: I,
        flushed: LogFlushed<Types>,
    ) -> Result<(), StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        self.write(|_| {}, None, entries.into_iter().collect()).await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId) -> Result<(), StorageError> {
        self.write(|_| {}, Some(first.index), Vec::new()).await
    }

    async fn purge(&mut self, last: LogId) -> Result<(), StorageError> {
        self.write(|markers| markers.purged = Some(last), None, Vec::new()).await?;
        let (newest, shared) = (self.synced().extent.file, Arc::clone(&self.0));
        let needed = self.index().first_file().unwrap_or(newest);
        spawn_blocking(move || {
            let _alone = shared.removal.lock();
            if let Err(error) = remove_files_before(&*shared.folder.plain, needed) {
                tracing::warn!(%error, "an old log was not removed");
            }
        });
        Ok(())
    }
}
