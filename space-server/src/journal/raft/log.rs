//! The Raft log: records in numbered files, with the newest entries kept in memory too.
//!
//! It writes and syncs on the caller's thread. openraft waits for each sync before it does anything
//! else, so another thread would only add two hops.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::RangeBounds;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use serde::{Deserialize, Serialize};

use super::types::{Entry, LogId, StorageError, Types, Vote, entry_bytes, storage_error};
use crate::error::{Damage, ServerError};
use crate::journal::files::{DataFile, Folder, FolderListing, Log, Reader};

/// The most that one message carries, unless one entry is larger.
const MESSAGE_BYTES: usize = 512 << 10;

#[derive(Clone, Copy)]
pub struct Sizes {
    pub file: u64,
    pub prewrite: usize,
    pub cache: u64,
}

pub const SIZES: Sizes = Sizes { file: 8 << 20, prewrite: 1 << 20, cache: 8 << 20 };

/// Every record repeats this, so that removing old files loses none of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VoteAndMarkers {
    pub vote: Option<Vote>,
    pub committed: Option<LogId>,
    /// The entries up to this one are gone.
    pub purged: Option<LogId>,
}

#[derive(Serialize, Deserialize)]
pub struct LogRecord {
    markers: VoteAndMarkers,
    /// The entries from this index on are gone, before the new ones are added.
    cut: Option<u64>,
    entries: Vec<Entry>,
}

struct Place {
    id: LogId,
    file: u64,
    offset: u64,
    /// The size of all entries that were ever added, up to and including this one.
    running_bytes: u64,
    cached: Option<Box<Entry>>,
}

/// What the records come to.
#[derive(Default)]
pub struct LogIndex {
    pub markers: VoteAndMarkers,
    places: BTreeMap<u64, Place>,
    running_bytes: u64,
    /// No entry before this one is cached.
    cached_from: u64,
}

impl LogIndex {
    pub fn apply(
        &mut self,
        LogRecord { markers, cut, entries }: LogRecord,
        file: u64,
        offset: u64,
        cache: u64,
    ) {
        if let Some(cut) = cut {
            self.places.split_off(&cut);
            self.cached_from = self.cached_from.min(cut);
        }
        if let Some(purged) = markers.purged.filter(|_| markers.purged != self.markers.purged) {
            self.places = self.places.split_off(&purged.index.saturating_add(1));
        }
        self.markers = markers;
        for entry in entries {
            self.running_bytes += entry_bytes(&entry) as u64;
            let place = Place {
                id: entry.log_id,
                file,
                offset,
                running_bytes: self.running_bytes,
                cached: Some(Box::new(entry)),
            };
            self.places.insert(place.id.index, place);
        }
        for (index, place) in self.places.range_mut(self.cached_from..) {
            if place.running_bytes + cache >= self.running_bytes {
                break;
            }
            (place.cached, self.cached_from) = (None, *index);
        }
    }

    pub fn id_at(&self, index: u64) -> Option<LogId> {
        self.places.get(&index).map(|place| place.id)
    }

    pub fn first_missing(&self) -> Option<u64> {
        let first = self.markers.purged.map_or(0, |purged| purged.index.saturating_add(1));
        (first..=u64::MAX)
            .zip(self.places.keys())
            .find(|(expected, index)| expected != *index)
            .map(|(expected, _)| expected)
    }

    /// Stops after about `bytes`.
    pub fn read(
        &self,
        folder: &dyn Folder,
        indexes: impl RangeBounds<u64>,
        bytes: usize,
    ) -> Result<Vec<Entry>, ServerError> {
        let (mut entries, mut size, mut reader) = (Vec::new(), 0, None::<Reader<'_>>);
        let (mut record, mut record_at) = (Vec::<Entry>::new(), None);
        for place in self
            .places
            .range((indexes.start_bound().cloned(), std::ops::Bound::Unbounded))
            .map(|(_, place)| place)
        {
            if size >= bytes || !indexes.contains(&place.id.index) {
                break;
            }
            let part = DataFile::Log(place.file);
            if place.cached.is_none()
                && record_at.replace((part, place.offset)) != Some((part, place.offset))
            {
                let open = reader
                    .take()
                    .filter(|reader| reader.part == part)
                    .map_or_else(|| Reader::open(folder, part), Ok)?;
                let content = reader.insert(open).record(place.offset)?;
                record = content
                    .and_then(|(_, content)| postcard::from_bytes::<LogRecord>(content).ok())
                    .map_or(Vec::new(), |record| record.entries);
            }
            let entry = place
                .cached
                .as_deref()
                .or_else(|| record.iter().find(|entry| entry.log_id == place.id));
            let entry = entry.ok_or_else(|| {
                ServerError::Damaged(Damage::at(
                    folder,
                    part,
                    place.offset,
                    "the record has changed since it was written",
                ))
            })?;
            size += entry_bytes(entry);
            entries.push(entry.clone());
        }
        Ok(entries)
    }
}

pub struct RaftLog {
    folder: Arc<dyn Folder>,
    newest: Log,
    pub index: LogIndex,
    sizes: Sizes,
}

impl RaftLog {
    pub fn new(folder: Arc<dyn Folder>, newest: Log, index: LogIndex, sizes: Sizes) -> Self {
        Self { folder, newest, index, sizes }
    }

    /// Changes the markers, cuts and adds entries, and syncs, all as one step.
    pub fn write(
        &mut self,
        change: impl FnOnce(&mut VoteAndMarkers),
        cut: Option<u64>,
        entries: Vec<Entry>,
    ) -> Result<(), ServerError> {
        let mut record = LogRecord { markers: self.index.markers, cut, entries };
        change(&mut record.markers);
        let content = postcard::to_stdvec(&record).map_err(ServerError::internal)?;
        let mut write = || {
            if self.newest.end() >= self.sizes.file {
                self.newest.rotate(&*self.folder)?;
            }
            let offset = self.newest.end();
            self.newest
                .append_record(|out| out.extend_from_slice(&content), self.sizes.prewrite)?;
            self.newest.sync().map(|()| offset)
        };
        let offset = write().map_err(|cause| self.error(&cause))?;
        self.index.apply(record, self.newest.number, offset, self.sizes.cache);
        Ok(())
    }

    fn error(&self, cause: &std::io::Error) -> ServerError {
        DataFile::Log(self.newest.number).error(&*self.folder, cause)
    }

    /// The files before this one hold nothing that is still needed.
    pub fn first_needed_file(&self) -> u64 {
        self.index.places.first_key_value().map_or(self.newest.number, |(_, place)| place.file)
    }

    /// The last entry of the snapshot that lies before the two newest files. Those stay, for a member
    /// that is only a little behind.
    pub fn purgeable(&self, snapshot: Option<u64>) -> Option<u64> {
        let is_old = |place: &&Place| place.file + 1 < self.newest.number;
        self.index.places.values().next().filter(is_old)?;
        self.index
            .places
            .range(..=snapshot?)
            .rev()
            .map(|(_, place)| place)
            .find(is_old)
            .map(|place| place.id.index)
    }

    /// The size of the entries after this one.
    pub fn bytes_after(&self, index: Option<u64>) -> u64 {
        let next =
            self.index.places.range(index.map_or(0, |index| index.saturating_add(1))..).next();
        next.map_or(0, |(_, place)| self.index.running_bytes - place.running_bytes)
    }

    pub fn seal(&mut self) -> Result<(), ServerError> {
        self.newest.seal().map_err(|cause| self.error(&cause))
    }

    pub fn close(&mut self) -> Result<(), ServerError> {
        self.newest.stop(&*self.folder).map_err(|cause| self.error(&cause))
    }
}

/// Oldest first and one at a time, so that no crash leaves a gap.
pub fn remove_files_before(folder: &dyn Folder, number: u64) -> Result<(), ServerError> {
    for part in FolderListing::of(folder)?.logs().filter(|old| *old < number).map(DataFile::Log) {
        folder
            .remove(&part.to_string())
            .and_then(|()| folder.sync())
            .map_err(|cause| part.error(folder, &cause))?;
    }
    Ok(())
}

#[derive(Clone)]
pub struct SharedRaftLog {
    log: Arc<Mutex<RaftLog>>,
    /// Held while files are being removed.
    removal: Arc<Mutex<()>>,
}

impl SharedRaftLog {
    pub fn new(log: RaftLog) -> Self {
        Self { log: Arc::new(Mutex::new(log)), removal: Arc::default() }
    }

    pub fn lock(&self) -> MutexGuard<'_, RaftLog> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read(
        &self,
        indexes: impl RangeBounds<u64>,
        bytes: usize,
    ) -> Result<Vec<Entry>, ServerError> {
        let log = self.lock();
        log.index.read(&*log.folder, indexes, bytes)
    }
}

impl RaftLogReader<Types> for SharedRaftLog {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        indexes: R,
    ) -> Result<Vec<Entry>, StorageError> {
        self.read(indexes, usize::MAX).map_err(storage_error)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<Entry>, StorageError> {
        // A replication that has been called off may still ask for what has been purged since.
        let entries = self.read(start..end, MESSAGE_BYTES).map_err(storage_error)?;
        Ok(if entries.first().is_some_and(|first| first.log_id.index == start) {
            entries
        } else {
            Vec::new()
        })
    }
}

impl RaftLogStorage<Types> for SharedRaftLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, StorageError> {
        let index = &self.lock().index;
        let last = index.places.last_key_value().map(|(_, place)| place.id);
        Ok(LogState {
            last_purged_log_id: index.markers.purged,
            last_log_id: last.or(index.markers.purged),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> Result<(), StorageError> {
        self.lock()
            .write(|markers| markers.vote = Some(*vote), None, Vec::new())
            .map_err(storage_error)
    }

    async fn read_vote(&mut self) -> Result<Option<Vote>, StorageError> {
        Ok(self.lock().index.markers.vote)
    }

    /// It rides on the next record. It only lets a start apply entries before it hears from a leader.
    async fn save_committed(&mut self, committed: Option<LogId>) -> Result<(), StorageError> {
        self.lock().index.markers.committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> Result<Option<LogId>, StorageError> {
        Ok(self.lock().index.markers.committed)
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
        self.lock().write(|_| {}, None, entries.into_iter().collect()).map_err(storage_error)?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId) -> Result<(), StorageError> {
        self.lock().write(|_| {}, Some(first.index), Vec::new()).map_err(storage_error)
    }

    async fn purge(&mut self, last: LogId) -> Result<(), StorageError> {
        let mut log = self.lock();
        log.write(|markers| markers.purged = Some(last), None, Vec::new())
            .map_err(storage_error)?;
        let (folder, needed, removal) =
            (Arc::clone(&log.folder), log.first_needed_file(), Arc::clone(&self.removal));
        tokio::task::spawn_blocking(move || {
            let _alone = removal.lock();
            if let Err(error) = remove_files_before(&*folder, needed) {
                tracing::warn!(%error, "an old log was not removed");
            }
        });
        Ok(())
    }
}
