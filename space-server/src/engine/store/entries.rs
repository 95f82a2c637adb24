//! All entries, with the indexes and timetables that must change when one does.

use std::collections::VecDeque;
use std::ops::Range;

use hashbrown::HashSet;
use space_core::codec::Body;
use space_core::ids::{LeaseId, Serial};
use space_core::keyed::Keyed;
use space_core::shape::{Scope, Shape};
use space_core::wire::MessageFill;
use space_core::{RawEntry, Removal};

use super::catalog::{Catalog, KnownShape, ShapeNews, shape_bytes};
use super::footprint::Room;
use super::indexes::Indexes;
use super::jobs::{Jobs, Suspicion};
use super::kinds::Kinds;
use super::locks::{Locks, SpareLocks};
use super::members::Status;
use super::record::{Marks, Record, Records, ShapeKey, Slot, charge_for};
use super::timetable::Timetable;
use super::views::Views;
use crate::engine::collections::{RisingMap, Schedule};
use crate::engine::cost::{Budget, Pace, spend};
use crate::engine::time::Time;
use crate::limits::Limits;
use space_core::condition::EncodedTemplate;

#[derive(Debug)]
pub struct Store {
    pub(super) records: Records,
    pub(super) by_serial: RisingMap<Serial, Slot>,
    pub(super) expiries: Timetable,
    /// The same, of the entries whose clients have said that they go on renewing.
    kept_alive: Schedule<Slot>,
    pub(super) delays: Timetable,
    jobs: Jobs,
    spare_locks: SpareLocks,
    pub(super) catalog: Catalog,
    pub(super) indexes: Indexes,
    /// Templates that have lately passed over many entries, with how many.
    pub(super) wasteful: VecDeque<(EncodedTemplate, usize)>,
    pub(super) views: Views,
    value_bytes: usize,
    locked: usize,
    read_locks: usize,
}

impl Store {
    pub fn new(limits: &Limits) -> Self {
        Self {
            records: Records::default(),
            by_serial: RisingMap::default(),
            expiries: Timetable::default(),
            kept_alive: Schedule::default(),
            delays: Timetable::default(),
            jobs: Jobs::default(),
            spare_locks: SpareLocks::default(),
            catalog: Catalog::default(),
            indexes: Indexes::new(limits.indexes_per_type, limits.indexes),
            wasteful: VecDeque::new(),
            views: Views::default(),
            value_bytes: 0,
            locked: 0,
            read_locks: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.records.0.len()
    }

    #[inline]
    pub fn pace(&self) -> Pace {
        self.indexes.pace
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub fn set_pace(&mut self, pace: Pace) {
        self.indexes.pace = pace;
    }

    /// What the entries count as toward `memory_bytes`.
    pub fn bytes(&self) -> usize {
        self.value_bytes + self.len() * charge_for(0)
    }

    /// What their types' names count as.
    pub fn name_bytes(&self) -> usize {
        self.catalog.bytes()
    }

    /// About what the entries really take, without read locks and indexes. An allocator rounds sizes up.
    pub fn resident_bytes(&self) -> usize {
        const RECORD: usize = 128;
        self.value_bytes
            + self.value_bytes / 8
            + self.len() * RECORD
            + self.locked * (size_of::<Locks>() + 32)
            + self.name_bytes()
    }

    pub fn read_locks(&self) -> usize {
        self.read_locks
    }

    #[cfg(test)]
    pub fn index_bytes(&self) -> usize {
        self.indexes.bytes()
    }

    pub fn value_bytes(&self) -> usize {
        self.value_bytes
    }

    pub fn record(&self, slot: Slot) -> &Record {
        &self.records[slot]
    }

    /// For a slot that may have been vacated, or even filled again, since it was noted.
    pub fn try_record(&self, slot: Slot) -> Option<&Record> {
        self.records.0.get(slot.0)
    }

    /// The same, if it still has this entry.
    pub fn same_record(&self, serial: Serial, slot: Slot) -> Option<&Record> {
        self.try_record(slot).filter(|record| record.serial == serial)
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
        Marks { due: record.due(), attempts: self.jobs.attempts(record.serial) }
    }

    pub fn set_attempts(&mut self, slot: Slot, attempts: u32) {
        self.preserve(slot);
        self.jobs.set_attempts(self.records[slot].serial, attempts);
    }

    pub fn jobs(&self) -> &Jobs {
        &self.jobs
    }

    /// Only an entry that has had an attempt can be under any.
    pub fn set_suspicion(&mut self, slot: Slot, suspicion: Option<Suspicion>) {
        self.jobs.set_suspicion(self.records[slot].serial, suspicion);
    }

    /// See `Members::longest_ready`.
    pub fn longest_ready(
        &self,
        known_shape: &KnownShape,
        budget: Budget,
    ) -> (Option<Serial>, Option<Time>) {
        known_shape.members.longest_ready(&self.records, budget)
    }

    /// The entries of one type, in the order of writing.
    pub fn of_type(&self, name: &str) -> impl Iterator<Item = Slot> {
        let shapes: Vec<_> = self.catalog.in_scope(&Scope::Type(name.into())).collect();
        self.catalog.in_order(shapes.into_iter(), Serial::MIN).map(|(_, slot)| slot)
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

    /// How many shapes there would be if these entries bring new ones, and what the new ones' names would count as.
    #[inline]
    pub fn shapes_with<'a>(
        &self,
        entries: impl Iterator<Item = &'a RawEntry>,
    ) -> (Option<usize>, usize) {
        let mut unknown =
            entries.map(RawEntry::shape).filter(|shape| self.catalog.find(shape).is_none());
        let Some(first) = unknown.next() else { return (None, 0) };
        let new: HashSet<_> = unknown.chain([first]).collect();
        (Some(self.catalog.len() + new.len()), new.into_iter().map(shape_bytes).sum())
    }

    pub fn drop_unused_shapes(&mut self) {
        self.catalog.drop_unused();
    }

    pub fn shape(&self, key: ShapeKey) -> Option<&Shape> {
        Some(&self.catalog.get(key)?.shape)
    }

    /// Its serial must be the greatest so far. Once `budget` is spent, indexes file it later.
    pub fn insert(
        &mut self,
        id: LeaseId,
        entry: &RawEntry,
        deadline: Time,
        locks: Option<Locks>,
        budget: Budget,
    ) -> Slot {
        spend(6);
        let shape = self
            .catalog
            .find(entry.shape())
            .unwrap_or_else(|| self.add_shape(entry.shape().clone()));
        let (LeaseId { epoch, serial }, body) = (id, Body::clone(entry.body()));
        let due = locks.as_ref().and_then(|locks| locks.due).unwrap_or(Time::NEVER);
        let locks = locks.map(|locks| {
            let mut spare = self.spare_locks.take();
            *spare = locks;
            spare
        });
        (self.value_bytes, self.locked) =
            (self.value_bytes + body.len(), self.locked + usize::from(locks.is_some()));
        let slot =
            Slot(self.records.0.insert(Record { serial, epoch, deadline, body, shape, locks }));
        self.catalog.join(slot, &self.records[slot]);
        self.jobs.note_entry(entry.shape(), entry.body());
        self.by_serial.insert(serial, slot);
        self.delays.reschedule(shape, (serial, slot), Time::NEVER, due);
        self.expiries.reschedule(shape, (serial, slot), Time::NEVER, deadline);
        self.indexes.insert(&self.catalog[shape], slot, &self.records, budget);
        slot
    }

    fn add_shape(&mut self, shape: Keyed<Shape>) -> ShapeKey {
        let key = self.catalog.add(shape);
        self.catalog[key].indexes = self.indexes.admit(key, &self.catalog[key].shape);
        key
    }

    pub fn remove(&mut self, slot: Slot) {
        spend(6);
        self.preserve(slot);
        self.indexes.reshelve(
            (&self.catalog, &self.records),
            slot,
            &self.records[slot].shelves(),
            &[],
        );
        let record = self.records.0.remove(slot.0);
        let (shape, key) = (record.shape, (record.serial, slot));
        self.catalog.leave(slot, &record);
        self.by_serial.remove(record.serial);
        self.expiries.reschedule(shape, key, record.deadline, Time::NEVER);
        self.kept_alive.remove(record.deadline, slot);
        self.delays.reschedule(shape, key, record.due().unwrap_or(Time::NEVER), Time::NEVER);
        self.jobs.note_removal(record.serial, &self.catalog[shape].shape, &record.body);
        self.value_bytes -= record.body.len();
        if let Some(locks) = record.locks {
            (self.locked, self.read_locks) =
                (self.locked - 1, self.read_locks - locks.read_locks());
            self.spare_locks.put(locks);
        }
    }

    pub fn relock(&mut self, slot: Slot, change: impl FnOnce(&mut Locks)) {
        spend(3);
        self.preserve(slot);
        let record = &mut self.records[slot];
        let (before, was_due, status) = (record.shelves(), record.due(), Status::of(record));
        self.locked += usize::from(record.locks.is_none());
        let locks = record.locks.get_or_insert_with(|| self.spare_locks.take());
        self.read_locks -= locks.read_locks();
        change(locks);
        self.read_locks += locks.read_locks();
        if let Some(empty) = record.locks.take_if(|locks| locks.is_empty()) {
            self.locked -= 1;
            self.spare_locks.put(empty);
        }
        let (after, [from, to]) =
            (record.shelves(), [was_due, record.due()].map(|due| due.unwrap_or(Time::NEVER)));
        self.delays.reschedule(record.shape, (record.serial, slot), from, to);
        self.catalog[record.shape].members.change(record.serial, slot, status, Status::of(record));
        if before != after {
            self.indexes.reshelve((&self.catalog, &self.records), slot, &before, &after);
        }
    }

    pub fn set_deadline(&mut self, slot: Slot, deadline: Time, is_kept_alive: bool) {
        self.preserve(slot);
        self.kept_alive.reschedule(
            self.records[slot].deadline,
            if is_kept_alive { deadline } else { Time::NEVER },
            slot,
        );
        let record = &mut self.records[slot];
        self.expiries.reschedule(record.shape, (record.serial, slot), record.deadline, deadline);
        record.deadline = deadline;
    }

    /// Keeps a taken entry whose lease has ended, out of everyone's sight.
    pub fn hide_expired(&mut self, slot: Slot, cause: Removal) {
        let record = &self.records[slot];
        self.expiries.reschedule(record.shape, (record.serial, slot), record.deadline, Time::NEVER);
        self.relock(slot, |locks| locks.lapse = locks.lapse.or(Some(cause)));
    }

    pub fn kept_alive_until(&self, time: Time) -> impl Iterator<Item = (Time, Slot)> {
        self.kept_alive.until(time)
    }

    pub fn next_expiry(&self) -> Time {
        self.expiries.next()
    }

    pub fn next_due(&self) -> Time {
        self.delays.next()
    }

    /// A slice of the delayed entries whose time has come, in order, with that time.
    pub fn due(&self, now: Time) -> Vec<(Time, (Serial, Slot))> {
        self.delays.overdue(now, self.pace().slice)
    }

    /// The shapes of those, each with its first.
    pub fn due_shapes(&self, now: Time) -> impl Iterator<Item = (Time, Serial, ShapeKey)> {
        self.delays.overdue_shapes(now)
    }

    /// A slice of the entries whose lease has ended.
    pub fn expired(&self, now: Time) -> impl Iterator<Item = Slot> + use<> {
        self.expiries.overdue(now, self.pace().slice).into_iter().map(|(_, (_, slot))| slot)
    }

    /// The shapes of those, each with its first.
    pub fn expired_shapes(&self, now: Time) -> impl Iterator<Item = (Time, Serial, ShapeKey)> {
        self.expiries.overdue_shapes(now)
    }

    pub fn known_shapes(&self) -> impl Iterator<Item = &KnownShape> {
        self.catalog.iter()
    }

    pub fn restore_shape(&mut self, shape: Keyed<Shape>, kinds: Kinds) {
        let key = self.add_shape(shape);
        self.catalog[key].kinds = kinds;
    }

    /// What has been learnt or forgotten of shapes since the last call.
    pub fn poll_news(&mut self) -> impl Iterator<Item = ShapeNews> {
        self.catalog.poll_news()
    }

    pub fn views(&self) -> &Views {
        &self.views
    }

    pub fn views_mut(&mut self) -> &mut Views {
        &mut self.views
    }

    #[inline]
    pub fn are_indexes_behind(&self) -> bool {
        self.indexes.is_behind()
    }

    /// Does a step of the work on indexes.
    pub fn catch_up_indexes(&mut self) {
        self.indexes.catch_up(&self.catalog, &self.records);
    }

    /// Drops indexes until they take no more than `room`.
    #[inline]
    pub fn fit_indexes(&mut self, room: Room, now: Time) {
        self.indexes.fit(room, &mut self.catalog, now);
    }

    /// All calls that were `NotReady` have asked again.
    pub fn end_round(&mut self) {
        self.indexes.end_round();
    }
}
