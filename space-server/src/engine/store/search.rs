//! Answers templates from the indexes.

use space_core::__private::EncodedTemplate;

use super::index::{Index, OnShelf};
use super::locks::{Lineage, Locks, Shelf, Want};
use super::{Record, SLICE, Slot, Store};
use crate::engine::time::Time;

/// The answer needs background work first: an index build, or a sweep of expired entries.
#[derive(Clone, Copy, Debug)]
pub struct NotReady;

/// The entries that match one template at one time.
pub struct Matches<'a> {
    store: &'a Store,
    index: &'a Index,
    template: &'a EncodedTemplate,
    now: Time,
}

impl Store {
    pub fn matches<'a>(
        &'a mut self,
        template: &'a EncodedTemplate,
        now: Time,
    ) -> Result<Matches<'a>, NotReady> {
        let key = self.indexes.ready(template, &mut self.catalog, &self.records).ok_or(NotReady)?;
        Ok(Matches { store: self, index: self.indexes.get(key), template, now })
    }
}

impl<'a> Matches<'a> {
    /// The earliest written match that the caller may have.
    pub fn first(&self, want: Want, under: Option<&Lineage>) -> Result<Option<Slot>, NotReady> {
        let mut earliest: Option<(&Record, Slot)> = None;
        let shelves = want.shelves(under);
        for bucket in self.index.buckets(self.template) {
            for shelf in &shelves {
                for (passed, slot) in
                    self.index.shelf(bucket, *shelf, &self.store.records).enumerate()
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

    /// How many matches a read could see.
    pub fn count(&self, under: Option<&Lineage>) -> Result<usize, NotReady> {
        let shelves = Want::Shared.shelves(under);
        let filed = self.on(&shelves).map(Iterator::count).sum();
        match (self.is_sweep_behind(), filed) {
            (false, _) => Ok(filed),
            (true, ..=SLICE) => Ok(self
                .on(&shelves)
                .flatten()
                .filter(|slot| self.is_match(self.store.record(*slot)))
                .count()),
            (true, _) => Err(NotReady),
        }
    }

    /// The locks of each locked match.
    pub fn locked(&self) -> impl Iterator<Item = &'a Locks> {
        let records = self.on(&Shelf::HELD).flatten().map(|slot| self.store.record(slot));
        records.filter(|record| self.is_match(record)).filter_map(Record::locks)
    }

    fn on(&self, shelves: &[Shelf]) -> impl Iterator<Item = OnShelf<'a>> {
        let (index, records) = (self.index, &self.store.records);
        index.buckets(self.template).flat_map(move |bucket| {
            shelves.iter().map(move |shelf| index.shelf(bucket, *shelf, records))
        })
    }

    fn is_match(&self, record: &Record) -> bool {
        record.deadline > self.now
            && self.template.passes(&self.store.catalog[record.shape].shape, &record.body)
    }

    fn is_sweep_behind(&self) -> bool {
        self.store.next_expiry() <= self.now
    }
}
