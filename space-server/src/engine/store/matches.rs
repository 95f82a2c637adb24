//! What one index says of one template.

use space_core::ids::Serial;
use space_core::interval::Interval;
use space_core::wire::Unless;

use super::entries::Store;
use super::filled::Filled;
use super::index::Route;
use super::locks::{Lineage, Locks, path};
use super::need::{Need, Reach, Want};
use super::queue::OnShelf;
use super::record::{Record, Slot};
use super::shelves::{Presence, Shelf, Shelves};
use super::timetable::Timetable;
use crate::engine::cost::spend;
use crate::engine::time::Time;

/// Who looks, and when.
#[derive(Clone, Copy)]
pub struct Seeker<'a> {
    pub now: Time,
    pub under: Option<&'a Lineage>,
    pub reach: Reach,
    /// Says whether a transaction has ended but still has locks. `None` if no match can have such a holder.
    pub has_ended: Option<&'a dyn Fn(&Lineage) -> bool>,
}

impl Seeker<'_> {
    #[inline]
    pub(super) fn shelves(&self, want: Want) -> Shelves {
        Need { want, reach: self.reach }.shelves(self.under)
    }
}

/// Whether a conditional write has a match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occupancy {
    Vacant,
    Occupied,
    /// It hangs on another's transaction, or on a take that is under way.
    Undecided,
}

/// Why an index gives no answer now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stuck {
    /// Background work must come first.
    Behind,
    /// Too many of its entries do not match. A filter would have none such.
    Vague,
}

pub struct Matches<'a> {
    pub(super) store: &'a Store,
    pub(super) filled: &'a Filled,
    pub(super) route: Route<'a>,
    pub(super) seeker: Seeker<'a>,
    /// How many entries have been passed over because they have expired, and because they do not match.
    expired: usize,
    pub(super) mismatched: usize,
}

impl<'a> Matches<'a> {
    pub(super) fn new(
        store: &'a Store,
        filled: &'a Filled,
        route: Route<'a>,
        seeker: Seeker<'a>,
    ) -> Self {
        Self { store, filled, route, seeker, expired: 0, mismatched: 0 }
    }

    /// The earliest written match that the seeker may have.
    pub fn first(&mut self, want: Want) -> Result<Option<(Serial, Slot)>, Stuck> {
        let (mut earliest, shelves) = ((Serial::MAX, None), self.seeker.shelves(want));
        let (index, records) = (&self.filled.index, &self.store.records);
        for stretch in index.stretches(self.route) {
            for shelf in &shelves {
                for slot in index.shelf(stretch, *shelf, Serial::MIN, records) {
                    let record = &records[slot];
                    if record.serial > earliest.0 {
                        break;
                    } else if self.is_match(record)? {
                        earliest = (record.serial, Some(slot));
                        break;
                    }
                }
            }
        }
        self.check_known_up_to(earliest.0).map(|()| earliest.1.map(|slot| (earliest.0, slot)))
    }

    /// Calls `visit` with each run of the matches on these shelves. A run has up to `most` matches
    /// from `from` on, in order, and ends before the serial that `visit` gave last.
    pub(super) fn runs(
        &mut self,
        shelves: &[Shelf],
        (from, mut end): (Serial, Serial),
        most: usize,
        mut visit: impl FnMut(&mut Vec<(Serial, Slot)>) -> Serial,
    ) -> Result<(), Stuck> {
        let mut run = Vec::new();
        for slots in self.on(shelves, from) {
            for slot in slots {
                let record = self.store.record(slot);
                if record.serial >= end || run.len() == most {
                    break;
                } else if self.is_match(record)? {
                    run.push((record.serial, slot));
                }
            }
            if !run.is_empty() {
                end = visit(&mut run);
            }
        }
        Ok(())
    }

    pub fn count(&mut self, want: Want) -> Result<usize, Stuck> {
        self.check_known_up_to(Serial::MAX)?;
        let shelves = self.seeker.shelves(want);
        if self.are_all_filed_matches() {
            return Ok(self.filed(&shelves));
        }
        let mut slots = self.on(&shelves, Serial::MIN).flatten();
        let count = |count, slot| {
            if count > self.store.pace().step {
                return Err(if self.is_overdue(&self.store.expiries) {
                    Stuck::Behind
                } else {
                    Stuck::Vague
                });
            }
            Ok(count + usize::from(self.is_match(self.store.record(slot))?))
        };
        slots.try_fold(0, count)
    }

    /// Whether a match is locked that the seeker may yet get. It must be able to have none.
    pub fn has_locked(&mut self) -> Result<bool, Stuck> {
        self.check_known_up_to(Serial::MAX)?;
        self.has_any_left(Shelf::all_held(self.seeker.reach))
    }

    pub fn occupancy(&mut self, unless: Unless) -> Result<Occupancy, Stuck> {
        use Presence::{Committed, Leaving, Replaced, Taken, Uncommitted};
        self.check_known_up_to(Serial::MAX)?;
        if !self.filled.index.may_have(self.route) {
            return Ok(Occupancy::Vacant);
        } else if self.has_any(&self.seeker.shelves(Want::Absence(unless)))? {
            return Ok(Occupancy::Occupied);
        }
        let (committed, own): (&[_], &[_]) = match unless {
            Unless::Exists => (&[Committed, Taken, Replaced], &[Uncommitted, Leaving]),
            Unless::Waits => (&[Committed], &[Uncommitted]),
        };
        let (mut certain, mut pending) = (Vec::new(), Vec::new());
        for &timing in self.seeker.reach.timings() {
            certain.extend(committed.iter().map(|presence| Shelf::held(timing, *presence)));
            for &presence in own {
                certain.extend(
                    path(self.seeker.under)
                        .iter()
                        .map(|writer| Shelf::lent(timing, presence, *writer)),
                );
                pending.push(Shelf::held(timing, presence));
            }
        }
        Ok(match unless {
            Unless::Exists if self.has_any_left(&certain)? => Occupancy::Occupied,
            Unless::Exists if self.has_locked()? => Occupancy::Undecided,
            Unless::Waits if self.has_any(&certain)? => Occupancy::Occupied,
            Unless::Waits if self.has_any(&pending)? => Occupancy::Undecided,
            _ => Occupancy::Vacant,
        })
    }

    fn has_any(&mut self, shelves: &[Shelf]) -> Result<bool, Stuck> {
        for slot in self.on(shelves, Serial::MIN).flatten() {
            if self.is_match(self.store.record(slot))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the shelves have a match that the seeker has not taken. All that it has must lie on them.
    fn has_any_left(&mut self, shelves: &[Shelf]) -> Result<bool, Stuck> {
        let Seeker { under, reach, .. } = self.seeker;
        if self.are_all_filed_matches() {
            let taken = |&timing| path(under).iter().map(move |taker| Shelf::taken(timing, *taker));
            let gone: Shelves = reach.timings().iter().flat_map(taken).collect();
            return Ok(self.filed(shelves) > self.filed(&gone));
        }
        self.find_on(shelves, |locks| !locks.is_gone_for(under)).map(|locks| locks.is_some())
    }

    /// The locks of some locked match that `is_wanted`.
    pub fn find_locked(
        &mut self,
        is_wanted: impl FnMut(&'a Locks) -> bool,
    ) -> Result<Option<&'a Locks>, Stuck> {
        self.find_on(Shelf::all_held(self.seeker.reach), is_wanted)
    }

    fn find_on(
        &mut self,
        shelves: &[Shelf],
        mut is_wanted: impl FnMut(&'a Locks) -> bool,
    ) -> Result<Option<&'a Locks>, Stuck> {
        for slot in self.on(shelves, Serial::MIN).flatten() {
            let record = self.store.record(slot);
            match record.locks() {
                Some(locks) if self.is_match(record)? => match is_wanted(locks) {
                    true => return Ok(Some(locks)),
                    false => self.note_mismatch()?,
                },
                _ => {}
            }
        }
        if self.filled.is_complete() { Ok(None) } else { Err(Stuck::Behind) }
    }

    /// How many entries the index has for the template on these shelves. Not all need match.
    pub(super) fn filed(&self, shelves: &[Shelf]) -> usize {
        let (index, records) = (&self.filled.index, &self.store.records);
        let in_stretch =
            |stretch| shelves.iter().map(move |shelf| index.count(stretch, *shelf, records));
        index.stretches(self.route).flat_map(in_stretch).sum()
    }

    pub(super) fn is_ranged(&self) -> bool {
        self.route.interval().is_some()
    }

    fn are_all_filed_matches(&self) -> bool {
        let index = &self.filled.index;
        let is_exact = index.templates().is_some()
            || index.fields.len() == self.route.template.conditions.len()
                && self.route.interval().is_none_or(Interval::has_exact_ranks);
        is_exact && !self.is_overdue(&self.store.expiries)
    }

    #[inline]
    fn check_known_up_to(&self, last: Serial) -> Result<(), Stuck> {
        match self.horizon(Serial::MIN, last) {
            Serial::MAX => Ok(()),
            horizon if horizon > last => Ok(()),
            _ => Err(Stuck::Behind),
        }
    }

    /// The first serial from `from` on at which background work may yet change what the index says.
    /// It may overlook one that is past `last`.
    #[inline]
    pub(super) fn horizon(&self, from: Serial, last: Serial) -> Serial {
        let (mut horizon, now) = (self.filled.frontier, self.seeker.now);
        if self.is_overdue(&self.store.delays) {
            let is_due = |locks: &Locks| locks.due.is_some_and(|due| due <= now);
            horizon = horizon.min(self.first_that(Shelf::delayed(), from, last, &is_due));
        }
        if let Some(has_ended) = self.seeker.has_ended {
            horizon = horizon.min(self.first_that(
                Shelf::all_held(self.seeker.reach),
                from,
                last,
                &|locks| locks.is_held_by(has_ended),
            ));
        }
        horizon
    }

    /// The first entry on these shelves whose locks pass the test, or at which the search gave up.
    fn first_that(
        &self,
        shelves: &[Shelf],
        from: Serial,
        last: Serial,
        test: &dyn Fn(&Locks) -> bool,
    ) -> Serial {
        let first = |slots: OnShelf<'a>| {
            let records = slots
                .map(|slot| self.store.record(slot))
                .take_while(|record| record.serial <= last);
            let is_it = |(passed, record): &(usize, &Record)| {
                *passed >= self.store.pace().slice
                    || record.locks().is_some_and(test) && self.passes(record)
            };
            records.enumerate().find(is_it).map(|(_, record)| record.serial)
        };
        self.on(shelves, from).filter_map(first).min().unwrap_or(Serial::MAX)
    }

    /// Whether the time of some entry in the index's scope has come, and it has not been dealt with.
    #[inline]
    pub(super) fn is_overdue(&self, timetable: &Timetable) -> bool {
        let (now, catalog) = (self.seeker.now, &self.store.catalog);
        timetable.next() <= now
            && timetable
                .overdue_shapes(now)
                .any(|(.., shape)| self.filled.positions(&catalog[shape]).is_some())
    }

    fn on<'s>(
        &self,
        shelves: &'s [Shelf],
        from: Serial,
    ) -> impl Iterator<Item = OnShelf<'a>> + use<'a, 's> {
        let (index, records) = (&self.filled.index, &self.store.records);
        index.stretches(self.route).flat_map(move |stretch| {
            shelves.iter().map(move |shelf| index.shelf(stretch, *shelf, from, records))
        })
    }

    #[inline]
    pub(super) fn is_match(&mut self, record: &Record) -> Result<bool, Stuck> {
        if record.deadline <= self.seeker.now {
            self.expired += 1;
            return if self.expired > self.store.pace().slice {
                Err(Stuck::Behind)
            } else {
                Ok(false)
            };
        }
        if self.passes(record) { Ok(true) } else { self.note_mismatch().map(|()| false) }
    }

    fn note_mismatch(&mut self) -> Result<(), Stuck> {
        self.mismatched += 1;
        if self.mismatched > self.store.pace().step { Err(Stuck::Vague) } else { Ok(()) }
    }

    #[inline]
    fn passes(&self, record: &Record) -> bool {
        spend(1);
        self.filled.index.templates().is_some()
            || self.route.template.passes(&self.store.catalog[record.shape].shape, &record.body)
    }
}
