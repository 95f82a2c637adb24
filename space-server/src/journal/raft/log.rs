//! The Raft log as openraft uses it. Other threads go to the disk, so that heartbeats never wait for it.
//!
//! A leader's entries go to the others while it syncs them, so a change waits for one sync and not
//! for two in a row. openraft allows that only if it is told that they are synced already. Two rules make up for it:
//! nothing counts as committed before it is, and a leader that restarts must be elected again, since
//! it may have lost entries that others have.

use std::fmt::Debug;
use std::ops::RangeBounds;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;

use super::disk_watch::{DiskWatch, WatchedFolder};
use super::log_files::{Extent, LogFiles, RaftLog, WriteError, remove_files_before};
use super::log_index::{Located, LogIndex, LogRecord, VoteAndMarkers};
use super::types::{Entry, LogId, MemberId, StorageError, Types, Vote, storage_error};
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
    own: MemberId,
    is_leader: AtomicBool,
    last_entry: watch::Sender<Option<LogId>>,
    tail: watch::Sender<Tail>,
    synced: Mutex<Extent>,
    needs_seal: AtomicBool,
    /// Held while files are being removed.
    removal: Mutex<()>,
}

/// The state of the last record.
enum Tail {
    Synced,
    /// It is being written or synced. The entries up to this one are safe.
    After(Option<LogId>),
    Failed(String),
}

/// Whether a write returns before it is synced.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Return {
    WhenSynced,
    WhenWritten,
}

impl Shared {
    /// This blocks. It hands the record back with where it begins.
    fn append(
        &self,
        record: LogRecord,
        when: Return,
        done: oneshot::Sender<(Result<Extent, WriteError>, LogRecord)>,
    ) {
        let mut files = lock(&self.files);
        let start = files.write(&record);
        if start.is_err() {
            self.tail.send_replace(Tail::Synced);
        } else if when == Return::WhenWritten {
            _ = done.send((start, record));
            return self.sync(&mut files);
        } else {
            self.sync(&mut files);
        }
        _ = done.send((start, record));
    }

    fn sync(&self, files: &mut LogFiles) {
        self.tail.send_replace(match files.sync() {
            Ok(()) => {
                *lock(&self.synced) = files.end();
                self.needs_seal.store(true, Relaxed);
                Tail::Synced
            }
            Err(error) => Tail::Failed(error.to_string()),
        });
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn has_won(vote: Vote, member: MemberId) -> bool {
    vote.committed && vote.leader_id.node_id == member
}

/// Without saying that this member has won.
fn as_stored(vote: Vote, own: MemberId) -> Vote {
    Vote { committed: vote.committed && !has_won(vote, own), ..vote }
}

impl SharedRaftLog {
    pub fn new(RaftLog { files, mut index }: RaftLog, own: MemberId) -> Self {
        index.markers.vote = index.markers.vote.map(|vote| as_stored(vote, own));
        Self(Arc::new(Shared {
            own,
            is_leader: AtomicBool::new(false),
            last_entry: watch::Sender::new(index.last_id()),
            tail: watch::Sender::new(Tail::Synced),
            synced: files.end().into(),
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

    pub fn synced(&self) -> Extent {
        *lock(&self.0.synced)
    }

    pub fn last_entry(&self) -> Option<LogId> {
        *self.0.last_entry.borrow()
    }

    /// Waits until the log has a later entry than this.
    pub async fn grown_past(&self, last: Option<LogId>) -> Option<LogId> {
        // This holds the sender.
        let _ = self.0.last_entry.subscribe().wait_for(|now| *now > last).await;
        self.last_entry()
    }

    /// What others may be told, of what openraft takes to be committed.
    pub fn surely_committed(&self, committed: Option<LogId>) -> Option<LogId> {
        match *self.0.tail.borrow() {
            Tail::Synced => committed,
            Tail::After(safe) => committed.min(safe),
            Tail::Failed(_) => None,
        }
    }

    /// A leader's sync can fail when openraft has nothing more to ask, and so never hears of it.
    pub fn check(&self) -> Result<(), ServerError> {
        match &*self.0.tail.borrow() {
            Tail::Failed(cause) => Err(ServerError::internal(cause)),
            Tail::Synced | Tail::After(_) => Ok(()),
        }
    }

    /// Waits until this entry is synced, or else all.
    async fn until_synced(&self, entry: Option<LogId>) -> Result<(), StorageError> {
        let must_wait =
            |tail: &Tail| matches!(tail, Tail::After(safe) if entry.is_none() || entry > *safe);
        match &*self
            .0
            .tail
            .subscribe()
            .wait_for(|tail| !must_wait(tail))
            .await
            .map_err(storage_error)?
        {
            Tail::Failed(cause) => Err(storage_error(cause)),
            _ => Ok(()),
        }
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
        let is_proposal = !entries.is_empty() && self.0.is_leader.load(Relaxed);
        let when = if is_proposal { Return::WhenWritten } else { Return::WhenSynced };
        self.until_synced(None).await?;
        let mut record = LogRecord { markers: self.index().markers, cut, entries };
        change(&mut record.markers);
        let start = loop {
            let (shared, (done, appended)) = (Arc::clone(&self.0), oneshot::channel());
            self.0.tail.send_replace(Tail::After(self.last_entry()));
            spawn_blocking(move || shared.append(record, when, done));
            let outcome;
            (outcome, record) = appended.await.map_err(storage_error)?;
            match outcome {
                Ok(start) => break start,
                Err(WriteError::Full(cause)) => self.disk().set_full(Some(&cause)),
                Err(WriteError::Fatal(error)) => return Err(storage_error(error)),
            }
            tokio::time::sleep(RETRY).await;
        };
        if when == Return::WhenSynced {
            self.until_synced(None).await?;
        }
        self.disk().set_full(None);
        let mut index = self.index();
        index.apply(record, start.file, start.offset, self.0.cache);
        self.0.last_entry.send_replace(index.last_id());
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
        let stored = as_stored(*vote, self.0.own);
        self.0.is_leader.store(has_won(*vote, self.0.own), Relaxed);
        // That a candidate has won can ride on the next record: the vote for it keeps out the same others.
        if let Some(saved) = &mut self.index().markers.vote
            && saved.leader_id == vote.leader_id
        {
            *saved = stored;
            return Ok(());
        }
        self.write(|markers| markers.vote = Some(stored), None, Vec::new()).await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote>, StorageError> {
        Ok(self.index().markers.vote)
    }

    /// openraft applies nothing until this returns. The marker rides on the next record: it only lets a start apply entries before it hears from a leader.
    async fn save_committed(&mut self, committed: Option<LogId>) -> Result<(), StorageError> {
        self.until_synced(committed).await?;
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
        let (newest, shared) = (self.synced().file, Arc::clone(&self.0));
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
