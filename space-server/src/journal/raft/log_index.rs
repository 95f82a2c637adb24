//! Where each entry of the Raft log is in its files. The newest are kept in memory too.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use serde::{Deserialize, Serialize};

use super::types::{Entry, LogId, Vote, entry_bytes};
use crate::error::{Damage, ServerError};
use crate::journal::files::{DataFile, Folder, Reader};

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
    pub markers: VoteAndMarkers,
    /// The entries from this index on are gone, before the new ones are added.
    pub cut: Option<u64>,
    pub entries: Vec<Entry>,
}

#[derive(Clone)]
struct Place {
    id: LogId,
    file: u64,
    offset: u64,
    bytes: usize,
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
            let bytes = entry_bytes(&entry);
            self.running_bytes += bytes as u64;
            let place = Place {
                id: entry.log_id,
                file,
                offset,
                bytes,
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

    pub fn last_id(&self) -> Option<LogId> {
        self.places.last_key_value().map(|(_, place)| place.id).or(self.markers.purged)
    }

    /// The files before this one hold nothing that is still needed.
    pub fn first_file(&self) -> Option<u64> {
        self.places.first_key_value().map(|(_, place)| place.file)
    }

    /// The last entry up to `most` that lies before the two newest files. Those stay, for a member
    /// that is only a little behind.
    pub fn purgeable(&self, most: u64) -> Option<u64> {
        let newest = self.places.last_key_value()?.1.file;
        let is_old = |place: &&Place| place.file + 1 < newest;
        self.places.values().next().filter(is_old)?;
        let mut candidates = self.places.range(..=most).rev().map(|(_, place)| place);
        candidates.find(is_old).map(|place| place.id.index)
    }

    /// The size of the entries after this one.
    pub fn bytes_after(&self, index: Option<u64>) -> u64 {
        let next = self.places.range(index.map_or(0, |index| index.saturating_add(1))..).next();
        next.map_or(0, |(_, place)| self.running_bytes - place.running_bytes)
    }

    /// Stops after about `bytes`.
    pub fn locate(&self, indexes: impl RangeBounds<u64>, bytes: usize) -> Located {
        let from_start = self.places.range((indexes.start_bound().cloned(), Bound::Unbounded));
        let mut size = 0;
        let places = from_start.map(|(_, place)| place).take_while(|place| {
            let has_room = size < bytes;
            size += place.bytes;
            has_room && indexes.contains(&place.id.index)
        });
        Located(places.cloned().collect())
    }
}

/// Entries that can be read without the index, so that a slow disk does not keep that locked.
pub struct Located(Vec<Place>);

impl Located {
    /// `known` is a run of entries that need not be read again.
    pub fn reuse(&mut self, known: &[Entry]) {
        let Some(first) = known.first().map(|entry| entry.log_id.index) else { return };
        for place in self.0.iter_mut().filter(|place| place.cached.is_none()) {
            let entry = place.id.index.checked_sub(first).and_then(|at| known.get(at as usize));
            place.cached = entry.filter(|entry| entry.log_id == place.id).cloned().map(Box::new);
        }
    }

    pub fn needs_disk(&self) -> bool {
        self.0.iter().any(|place| place.cached.is_none())
    }

    pub fn read(self, folder: &dyn Folder) -> Result<Vec<Entry>, ServerError> {
        let (mut reader, mut record, mut record_at) = (None::<Reader<'_>>, Vec::new(), None);
        let read = |Place { id, file, offset, cached, .. }| {
            if let Some(entry) = cached {
                return Ok(*entry);
            }
            let part = DataFile::Log(file);
            if record_at.replace((part, offset)) != Some((part, offset)) {
                let open = reader
                    .take()
                    .filter(|reader| reader.part == part)
                    .map_or_else(|| Reader::open(folder, part), Ok)?;
                let content = reader.insert(open).record(offset)?;
                record = content
                    .and_then(|(_, content)| postcard::from_bytes::<LogRecord>(content).ok())
                    .map_or(Vec::new(), |record| record.entries);
            }
            record.iter().find(|entry| entry.log_id == id).cloned().ok_or_else(|| {
                let cause = "the record has changed since it was written";
                ServerError::Damaged(Damage::at(folder, part, offset, cause).of_member())
            })
        };
        self.0.into_iter().map(read).collect()
    }
}
