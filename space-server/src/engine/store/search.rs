//! Answers templates from the indexes.

use std::ops::Range;

use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::interval::Interval;
use space_core::wire::Failure;

use super::buckets::OnShelf;
use super::entries::Store;
use super::index::{Index, Route};
use super::locks::{Lineage, Locks, Shelf, Want};
use super::record::{Record, SLICE, Slot};
use crate::engine::time::Time;

/// The answer needs background work first: an index build, or a sweep of expired entries.
#[derive(Clone, Copy, Debug)]
pub struct NotReady;

/// The entries that match one template at one time.
pub struct Matches<'a> {
    store: &'a Store,
    index: &'a Index,
    route: Route<'a>,
    now: Time,
}

/// The most entries that one page looks at in vain, or sorts out of a range.
const PAGE_LOOKS: usize = 16 * SLICE;

/// The earliest matches of several templates.
pub struct BatchSearch {
    want: Want,
    max: usize,
    is_page: bool,
    /// Where to look. Its end moves forward to the first entry that is left out.
    pub serials: Range<Serial>,
    /// Earliest first.
    pub found: Vec<(Serial, Slot)>,
}

impl BatchSearch {
    pub fn new(want: Want, serials: Range<Serial>, max: usize) -> Self {
        Self { want, max, is_page: false, serials, found: Vec::new() }
    }

    /// A page may end early, even empty, so that each takes little time.
    pub fn into_page(self) -> Self {
        Self { is_page: true, ..self }
    }

    /// Merges in the matches that have just been pushed, and drops what is too late or too much.
    fn merge(&mut self) {
        self.found.sort();
        self.found.dedup();
        self.found.retain(|(serial, _)| *serial < self.serials.end);
        if let Some((first_left_out, _)) = self.found.get(self.max) {
            self.serials.end = *first_left_out;
            self.found.truncate(self.max);
        }
    }
}

impl Store {
    pub fn check_room_for_indexes(&self, templates: &[EncodedTemplate]) -> Result<(), Failure> {
        self.indexes.check_room(templates)
    }

    pub fn gather(
        &mut self,
        templates: &[EncodedTemplate],
        under: Option<&Lineage>,
        now: Time,
        batch: &mut BatchSearch,
    ) -> Result<(), NotReady> {
        let shelves = batch.want.shelves(under);
        for template in templates {
            let matches = self.matches(template, now)?;
            if batch.is_page
                && matches.route.interval().is_some()
                && matches.filed(&shelves) > PAGE_LOOKS
            {
                // In the order of values, each page would have to step over all before it.
                self.matches_by(Route::exact(template), now)?.gather(&shelves, batch)?;
            } else {
                matches.gather(&shelves, batch)?;
            }
        }
        Ok(())
    }

    pub fn matches<'a>(
        &'a mut self,
        template: &'a EncodedTemplate,
        now: Time,
    ) -> Result<Matches<'a>, NotReady> {
        let mut ranged = self.indexes.ranged(template).peekable();
        let mut route = ranged.next().unwrap_or(Route::exact(template));
        if ranged.peek().is_some() {
            let mut size =
                |route| self.matches_by(route, now).map(|matches| matches.filed(&[Shelf::Free]));
            let mut least = size(route)?;
            for other in ranged {
                let size = size(other)?;
                if size < least {
                    (route, least) = (other, size);
                }
            }
        }
        self.matches_by(route, now)
    }

    fn matches_by<'a>(&'a mut self, route: Route<'a>, now: Time) -> Result<Matches<'a>, NotReady> {
        let key = self.indexes.ready(route, &mut self.catalog, &self.records).ok_or(NotReady)?;
        Ok(Matches { store: self, index: self.indexes.get(key), route, now })
    }
}

impl<'a> Matches<'a> {
    /// The earliest written match that the caller may have.
    pub fn first(&self, want: Want, under: Option<&Lineage>) -> Result<Option<Slot>, NotReady> {
        let mut earliest: Option<(&Record, Slot)> = None;
        let shelves = want.shelves(under);
        for group in self.index.groups(self.route) {
            for shelf in &shelves {
                for (passed, slot) in
                    self.index.shelf(group, *shelf, Serial::MIN, &self.store.records).enumerate()
                {
                    let record = self.store.record(slot);
                    if self.is_match(record) {
                        earliest = earliest
                            .filter(|(other, _)| other.serial < record.serial)
                            .or(Some((record, slot)));
                        break;
                    } else if passed >= SLICE && self.is_sweep_behind() {
                        return Err(NotReady);
                    }
                }
            }
        }
        Ok(earliest.map(|(_, slot)| slot))
    }

    fn gather(&self, shelves: &[Shelf], batch: &mut BatchSearch) -> Result<(), NotReady> {
        for slots in self.on(shelves, batch.serials.start) {
            let (mut passed, merged) = (0, batch.found.len());
            for slot in slots {
                let record = self.store.record(slot);
                if record.serial >= batch.serials.end || batch.found.len() - merged > batch.max {
                    break;
                } else if self.is_match(record) {
                    batch.found.push((record.serial, slot));
                } else if batch.is_page && passed >= PAGE_LOOKS {
                    batch.serials.end = Serial(record.serial.0 + 1);
                } else if !batch.is_page && passed >= SLICE && self.is_sweep_behind() {
                    return Err(NotReady);
                } else {
                    passed += 1;
                }
            }
            if batch.found.len() > merged || passed >= PAGE_LOOKS {
                batch.merge();
            }
        }
        Ok(())
    }

    /// How many matches a read could see.
    pub fn count(&self, under: Option<&Lineage>) -> Result<usize, NotReady> {
        let shelves = Want::Shared.shelves(under);
        let filed = self.filed(&shelves);
        let all_match = Route::ranged(self.route.template).nth(1).is_none()
            && self.route.interval().is_none_or(Interval::has_exact_ranks);
        match (self.is_sweep_behind(), all_match) {
            (false, true) => Ok(filed),
            (true, _) if filed > SLICE => Err(NotReady),
            _ => Ok(self
                .on(&shelves, Serial::MIN)
                .flatten()
                .filter(|slot| self.is_match(self.store.record(*slot)))
                .count()),
        }
    }

    fn filed(&self, shelves: &[Shelf]) -> usize {
        let in_group = |group| {
            shelves.iter().map(move |shelf| self.index.count(group, *shelf, &self.store.records))
        };
        self.index.groups(self.route).flat_map(in_group).sum()
    }

    /// The locks of each locked match.
    pub fn locked(&self) -> impl Iterator<Item = &'a Locks> {
        let records =
            self.on(&Shelf::HELD, Serial::MIN).flatten().map(|slot| self.store.record(slot));
        records.filter(|record| self.is_match(record)).filter_map(Record::locks)
    }

    fn on(&self, shelves: &[Shelf], from: Serial) -> impl Iterator<Item = OnShelf<'a>> {
        let (index, records) = (self.index, &self.store.records);
        index.groups(self.route).flat_map(move |group| {
            shelves.iter().map(move |shelf| index.shelf(group, *shelf, from, records))
        })
    }

    fn is_match(&self, record: &Record) -> bool {
        record.deadline > self.now
            && self.route.template.passes(&self.store.catalog[record.shape].shape, &record.body)
    }

    fn is_sweep_behind(&self) -> bool {
        self.store.next_expiry() <= self.now
    }
}
