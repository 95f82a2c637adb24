//! Makes indexes on first use, keeps them up, and drops them when their room is needed.
//!
//! A lookup that gets no index gets a filter instead, so it never has to push out one that is in use.

mod dropping;
mod making;

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::time::Duration;

use hashbrown::HashMap;
use slab::Slab;
use space_core::keyed::Keyed;
use space_core::shape::{Scope, Selector, Shape};

use super::catalog::{Catalog, KnownShape};
use super::filled::Filled;
use super::footprint::{Footprint, Room};
use super::index::{IndexKey, Key, Positions};
use super::record::{Records, ShapeKey, Slot};
use super::shelves::Shelf;
use crate::engine::cost::{Budget, Pace, spend};
use crate::engine::time::Time;

/// An index that has been used within this time does not give way to a new one.
const IN_USE: Duration = Duration::from_secs(10);
/// An index is dropped once it has been changed this often for each of its entries without being
/// used, since building it again would have been cheaper.
const UPKEEP: usize = 8;

/// The hashes of entries that have just been filed or moved. Most are soon moved again.
#[derive(Debug)]
struct RecentKeys(Box<[Option<(IndexKey, Slot, u64)>; Self::LEN]>);

impl RecentKeys {
    const LEN: usize = 1024;

    fn place(&mut self, index: IndexKey, slot: Slot) -> &mut Option<(IndexKey, Slot, u64)> {
        &mut self.0[(slot.0 as usize + index.0 * (Self::LEN / 2 + 65)) % Self::LEN]
    }
}

/// What is left of a dropped index. Each item frees a part.
struct Debris(Box<dyn Iterator<Item = ()> + Send>);

impl fmt::Debug for Debris {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Debris")
    }
}

#[derive(Debug)]
pub struct Indexes {
    all: Slab<Filled>,
    /// Without the filters.
    by_scope: HashMap<Keyed<Scope>, Vec<IndexKey>>,
    /// The last that was used for a template with one value, and that template's selector and field.
    latest: Option<(IndexKey, Keyed<Selector>, u16)>,
    filters: Vec<IndexKey>,
    /// The filters that calls wait for, each with the round of retries in which one last did.
    /// Only these are filled, and they are never dropped.
    awaited: BTreeMap<IndexKey, u64>,
    round: u64,
    /// The unfinished ones that are being filled, each in turn.
    filling: VecDeque<IndexKey>,
    is_turn_of_filters: bool,
    unused: Vec<IndexKey>,
    debris: Vec<Debris>,
    recent: RecentKeys,
    uses: u64,
    weight: usize,
    bytes: Footprint,
    room: Room,
    /// Estimates were too low a moment ago, so no index is begun until then.
    crowded_until: Time,
    pub(super) max_per_scope: usize,
    pub(super) max: usize,
    pub(super) pace: Pace,
}

impl Indexes {
    pub fn new(max_per_scope: usize, max: usize) -> Self {
        Self {
            all: Slab::new(),
            by_scope: HashMap::new(),
            latest: None,
            filters: Vec::new(),
            awaited: BTreeMap::new(),
            round: 0,
            filling: VecDeque::new(),
            is_turn_of_filters: false,
            unused: Vec::new(),
            debris: Vec::new(),
            recent: RecentKeys(Box::new([None; RecentKeys::LEN])),
            uses: 0,
            weight: 0,
            bytes: Footprint::default(),
            room: Room::UNLIMITED,
            crowded_until: Time(0),
            max_per_scope,
            max,
            pace: Pace::default(),
        }
    }

    pub fn get(&self, key: IndexKey) -> &Filled {
        &self.all[key.0]
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.bytes.all
    }

    /// The indexes that entries of a new shape belong in.
    pub fn admit(&mut self, key: ShapeKey, shape: &Shape) -> Vec<(IndexKey, Positions)> {
        spend(self.all.len());
        let admit = |(_, filled): (usize, &mut Filled)| {
            let positions = filled.index.admit(shape)?;
            filled.shapes.retain(|other| *other != key);
            filled.shapes.push(key);
            Some((filled.key, positions))
        };
        self.all.iter_mut().filter_map(admit).collect()
    }

    /// Files a new entry. Once `budget` is spent, that is left to later steps.
    pub fn insert(
        &mut self,
        known_shape: &KnownShape,
        slot: Slot,
        records: &Records,
        budget: Budget,
    ) {
        for (own_key, positions) in &known_shape.indexes {
            let (filled, recent) = (&mut self.all[own_key.0], self.recent.place(*own_key, slot));
            // It may still have the slot's last entry.
            *recent = None;
            let is_filter = filled.index.templates().is_some();
            if filled.is_complete() && (is_filter || budget.is_spent()) {
                filled.frontier = records[slot].serial;
                self.filling
                    .extend((!is_filter || self.awaited.contains_key(own_key)).then_some(*own_key));
            } else if filled.is_complete() {
                let key = filled.index.key_of(positions, &known_shape.shape, &records[slot].body);
                *recent = key.exact().map(|hash| (*own_key, slot, hash));
                self.bytes.subtract(&filled.index);
                filled.index.insert(key, slot, &known_shape.shape, records);
                self.bytes.add(&filled.index);
                filled.entries += 1;
            }
        }
    }

    /// Moves an entry between shelves in each index that has it. It is gone if `to` is empty.
    pub fn reshelve(
        &mut self,
        (catalog, records): (&Catalog, &Records),
        slot: Slot,
        from: &[Shelf],
        to: &[Shelf],
    ) {
        let record = &records[slot];
        let known_shape = &catalog[record.shape];
        for (own_key, positions) in &known_shape.indexes {
            let filled = &mut self.all[own_key.0];
            if record.serial >= filled.frontier {
                continue;
            }
            let key = match self.recent.place(*own_key, slot) {
                Some((its_index, its_slot, hash))
                    if (*its_index, *its_slot) == (*own_key, slot) =>
                {
                    Key::Exact(*hash)
                }
                recent => {
                    let key = filled.index.key_of(positions, &known_shape.shape, &record.body);
                    *recent = key.exact().map(|hash| (*own_key, slot, hash));
                    key
                }
            };
            self.bytes.subtract(&filled.index);
            if let Some(head) = filled.index.reshelve(key, record.serial, slot, from, to) {
                filled.promote(head, catalog, records);
            }
            self.bytes.add(&filled.index);
            filled.entries -= usize::from(to.is_empty());
            filled.upkeep += 1;
            if filled.upkeep > UPKEEP * (filled.entries + self.pace.step) {
                filled.upkeep = 0;
                self.unused.push(*own_key);
            }
        }
    }

    #[inline]
    pub fn is_behind(&self) -> bool {
        !self.filling.is_empty() || !self.debris.is_empty()
    }

    /// Frees what has been dropped, and fills one unfinished index.
    pub fn catch_up(&mut self, catalog: &Catalog, records: &Records) {
        let budget = Budget::new(self.pace.step);
        while !budget.is_spent()
            && let Some(debris) = self.debris.last_mut()
        {
            spend(8);
            if debris.0.next().is_none() {
                self.debris.pop();
            }
        }
        // Calls wait for the filters, so those get every other turn however many indexes are being filled.
        self.is_turn_of_filters ^= true;
        let mut awaited = self.awaited.keys().filter(|key| !self.get(**key).is_complete());
        let urgent = awaited.next().filter(|_| self.is_turn_of_filters).copied();
        if let Some(key) = urgent {
            self.fill(key, catalog, records, usize::MAX);
        } else if let Some(key) = self.filling.pop_front() {
            self.fill(key, catalog, records, usize::MAX);
            self.filling.extend((!self.get(key).is_complete()).then_some(key));
        }
    }

    fn fill(&mut self, key: IndexKey, catalog: &Catalog, records: &Records, most: usize) {
        let filled = &mut self.all[key.0];
        self.bytes.subtract(&filled.index);
        filled.fill(catalog, records, most, Budget::new(self.pace.step * 2));
        self.bytes.add(&filled.index);
    }
}
