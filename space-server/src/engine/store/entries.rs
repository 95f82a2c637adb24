//! All entries, with the indexes and timetables that must change when one does.

use std::ops::Range;

use hashbrown::HashSet;
use space_core::RawEntry;
use space_core::codec::Body;
use space_core::ids::{LeaseId, Serial};
use space_core::keyed::Keyed;
use space_core::shape::Shape;
use space_core::wire::{Failure, MessageFill};

use super::catalog::{Catalog, KnownShape, ShapeNews, shape_bytes};
use super::indexes::Indexes;
use super::kinds::Kinds;
use super::locks::{Locks, SpareLocks};
use super::record::{ENTRY_OVERHEAD, Marks, Record, Records, SLICE, Slot};
use super::views::Views;
use crate::engine::collections::{RisingMap, Schedule};
use crate::engine::time::Time;
use crate::limits::Limits;

#[derive(Debug)]
pub struct Store {
    pub(super) records: Records,
    pub(super) by_serial: RisingMap<Serial, Slot>,
    expiries: Schedule<Slot>,
    /// The same, of the entries whose clients have said that they go on renewing.
    kept_alive: Schedule<Slot>,
    delayed: Schedule<(Serial, Slot)>,
    /// Only of entries that have had any.
    attempts: RisingMap<Serial, u32>,
    spare_locks: SpareLocks,
    pub(super) catalog: Catalog,
    pub(super) indexes: Indexes,
    pub(super) views: Views,
    bytes: usize,
}

impl Store {
    pub fn new(limits: &Limits) -> Self {
        Self {
            records: Records::default(),
            by_serial: RisingMap::default(),
            expiries: Schedule::default(),
            kept_alive: Schedule::default(),
            delayed: Schedule::default(),
            attempts: RisingMap::default(),
            spare_locks: SpareLocks::default(),
            catalog: Catalog::default(),
            indexes: Indexes::new(limits.indexes_per_type, limits.indexes),
            views: Views::new(limits.side_memory_bytes()),
            bytes: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.records.0.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn value_bytes(&self) -> usize {
        self.bytes - self.len() * ENTRY_OVERHEAD
    }

    pub fn record(&self, slot: Slot) -> &Record {
        &self.records[slot]
    }

    /// For a slot that may have been vacated, or even filled again, since it was noted.
    pub fn try_record(&self, slot: Slot) -> Option<&Record> {
        self.records.0.get(slot.0)
    }

    pub fn entry(&self, slot: Slot) -> RawEntry {
        let record = &self.records[slot];
        RawEntry::from_parts(self.catalog[record.shape].shape.clone(), Body::clone(&record.body))
    }

    /// Adds an entry to a message's load, if it fits.
    pub fn load(&self, slot: Slot, load: &mut MessageFill) -> bool {
        let record = &self.records[slot];
        load.admit_parts(&self.catalog[record.shape].shape, &record.body)
    }

    pub fn marks(&self, slot: Slot) -> Marks {
        let record = &self.records[slot];
        Marks {
            due: record.due(),
            attempts: self.attempts.get(record.serial).copied().unwrap_or(0),
        }
    }

    pub fn set_attempts(&mut self, slot: Slot, attempts: u32) {
        self.preserve(slot);
        match attempts {
            0 => _ = self.attempts.remove(self.records[slot].serial),
            _ => self.attempts.insert(self.records[slot].serial, attempts),
        }
    }

    pub fn find(&self, id: LeaseId) -> Option<Slot> {
        self.find_serial(id.serial).filter(|slot| self.records[*slot].epoch == id.epoch)
    }

    pub fn find_serial(&self, serial: Serial) -> Option<Slot> {
        self.by_serial.get(serial).copied()
    }

    pub fn in_order(&self, serials: Range<Serial>) -> impl Iterator<Item = Slot> {
        self.by_serial
            .from(serials.start)
            .take_while(move |(serial, _)| *serial < serials.end)
            .map(|(_, slot)| *slot)
    }

    /// Checks that there is room for all of the entries.
    pub fn make_room<'a, I: Iterator<Item = &'a RawEntry>>(
        &mut self,
        entries: impl Fn() -> I,
        limits: &Limits,
    ) -> Result<(), Failure> {
        self.check_room(entries(), limits).or_else(|_| {
            self.catalog.drop_unused();
            self.check_room(entries(), limits)
        })
    }

    fn check_room<'a>(
        &self,
        entries: impl Iterator<Item = &'a RawEntry>,
        limits: &Limits,
    ) -> Result<(), Failure> {
        let (mut bytes, mut len, mut new_shapes) =
            (self.bytes + self.catalog.bytes(), self.len(), None::<HashSet<_>>);
        for entry in entries {
            (bytes, len) = (bytes + entry.body().len() + ENTRY_OVERHEAD, len + 1);
            if self.catalog.find(entry.shape()).is_none()
                && new_shapes.get_or_insert_default().insert(entry.shape())
            {
                bytes += shape_bytes(entry.shape());
            }
        }
        if bytes > limits.memory_bytes || len > u32::MAX as usize {
            return Err(Failure::limit("memory_bytes", limits.memory_bytes));
        }
        if new_shapes.is_some_and(|new| self.catalog.len() + new.len() > limits.types) {
            return Err(Failure::limit("types", limits.types));
        }
        Ok(())
    }

    pub fn insert(
        &mut self,
        id: LeaseId,
        entry: &RawEntry,
        deadline: Time,
        locks: Option<Locks>,
    ) -> Slot {
        let shape = (self.catalog.find(entry.shape())).unwrap_or_else(|| {
            self.catalog.add(entry.shape().clone(), self.indexes.admit(entry.shape()))
        });
        let slot = Slot(self.records.0.vacant_key());
        let (LeaseId { epoch, serial }, body) = (id, Body::clone(entry.body()));
        let member = self.catalog.join(shape, slot, serial, &body);
        self.delayed
            .add(locks.as_ref().and_then(|locks| locks.due).unwrap_or(Time::NEVER), (serial, slot));
        self.records.0.insert(Record {
            serial,
            epoch,
            deadline,
            body,
            shape,
            member,
            locks: locks.map(|locks| {
                let mut spare = self.spare_locks.take();
                *spare = locks;
                spare
            }),
        });
        self.by_serial.insert(serial, slot);
        self.expiries.add(deadline, slot);
        self.bytes += entry.body().len() + ENTRY_OVERHEAD;
        self.indexes.insert(&self.catalog[shape], slot, &self.records);
        slot
    }

    pub fn remove(&mut self, slot: Slot) {
        self.preserve(slot);
        let record = self.records.0.remove(slot.0);
        let shelves = record.shelves();
        self.indexes.covering(&self.catalog[record.shape], slot, &record.body, |index, key| {
            index.remove(key, record.serial, slot, &shelves)
        });
        if let Some(moved) = self.catalog.leave(record.shape, record.member) {
            self.records[moved].member = record.member;
        }
        self.by_serial.remove(record.serial);
        self.expiries.remove(record.deadline, slot);
        self.kept_alive.remove(record.deadline, slot);
        self.delayed.remove(record.due().unwrap_or(Time::NEVER), (record.serial, slot));
        self.attempts.remove(record.serial);
        self.bytes -= record.body.len() + ENTRY_OVERHEAD;
        if let Some(locks) = record.locks {
            self.spare_locks.put(locks);
        }
    }

    pub fn relock(&mut self, slot: Slot, change: impl FnOnce(&mut Locks)) {
        self.preserve(slot);
        let record = &mut self.records[slot];
        let (before, was_due) = (record.shelves(), record.due());
        change(record.locks.get_or_insert_with(|| self.spare_locks.take()));
        if let Some(empty) = record.locks.take_if(|locks| locks.is_empty()) {
            self.spare_locks.put(empty);
        }
        let after = record.shelves();
        if was_due != record.due() {
            self.delayed.remove(was_due.unwrap_or(Time::NEVER), (record.serial, slot));
            self.delayed.add(record.due().unwrap_or(Time::NEVER), (record.serial, slot));
        }
        if before != after {
            self.indexes.covering(&self.catalog[record.shape], slot, &record.body, |index, key| {
                index.reshelve(key, record.serial, slot, &before, &after);
            });
        }
    }

    pub fn set_deadline(&mut self, slot: Slot, deadline: Time, is_kept_alive: bool) {
        self.preserve(slot);
        self.kept_alive.reschedule(
            self.records[slot].deadline,
            if is_kept_alive { deadline } else { Time::NEVER },
            slot,
        );
        self.expiries.change(&mut self.records[slot].deadline, deadline, slot);
    }

    pub fn kept_alive_until(&self, time: Time) -> impl Iterator<Item = (Time, Slot)> {
        self.kept_alive.until(time)
    }

    pub fn next_expiry(&self) -> Time {
        self.expiries.next()
    }

    pub fn next_due(&self) -> Time {
        self.delayed.next()
    }

    /// A delayed entry whose time has come. The caller must clear its `due`.
    pub fn pop_due(&mut self, now: Time) -> Option<Slot> {
        self.delayed.pop_due(now).map(|(_, slot)| slot)
    }

    /// An entry whose lease has ended. Each is given once.
    pub fn pop_expired(&mut self, now: Time) -> Option<Slot> {
        self.expiries.pop_due(now)
    }

    pub fn known_shapes(&self) -> impl Iterator<Item = &KnownShape> {
        self.catalog.iter()
    }

    pub fn restore_shape(&mut self, shape: Keyed<Shape>, kinds: Kinds) {
        let indexes = self.indexes.admit(&shape);
        let key = self.catalog.add(shape, indexes);
        self.catalog[key].kinds = kinds;
    }

    /// What has been learnt or forgotten of shapes since the last call.
    pub fn poll_news(&mut self) -> impl Iterator<Item = ShapeNews> {
        self.catalog.poll_news()
    }

    /// Moves each shape's `oldest` up to its oldest entry, or as far as bounded work allows.
    pub fn find_oldest(&mut self) {
        let mut looks = 32 * SLICE;
        for (key, known_shape) in
            self.catalog.iter_mut().filter(|(_, known_shape)| !known_shape.members.is_empty())
        {
            let is_exact = self
                .by_serial
                .get(known_shape.oldest)
                .is_some_and(|slot| self.records[*slot].shape == key);
            if !is_exact && known_shape.members.len() <= looks.min(SLICE) {
                looks -= known_shape.members.len();
                known_shape.oldest = known_shape
                    .members
                    .iter()
                    .map(|slot| self.records[*slot].serial)
                    .min()
                    .unwrap_or(known_shape.oldest);
            } else if !is_exact {
                for &(serial, slot) in self.by_serial.from(known_shape.oldest).take(looks.max(1)) {
                    (known_shape.oldest, looks) = (serial, looks.saturating_sub(1));
                    if self.records[slot].shape == key {
                        break;
                    }
                }
            }
        }
    }

    pub fn views(&self) -> &Views {
        &self.views
    }

    pub fn views_mut(&mut self) -> &mut Views {
        &mut self.views
    }

    pub fn is_building(&self) -> bool {
        self.indexes.is_building()
    }

    /// Works on an unfinished index. True if one has become ready.
    pub fn build_slice(&mut self) -> bool {
        self.indexes.build_slice(&self.catalog, &self.records)
    }
}
