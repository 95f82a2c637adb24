//! Makes indexes on first use, keeps them up, and drops them when their room is needed.
//!
//! A lookup that gets no index gets a filter instead, so it never has to push out one that is in use.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::time::Duration;

use hashbrown::HashMap;
use slab::Slab;
use space_core::condition::EncodedTemplate;

use space_core::keyed::Keyed;
use space_core::shape::{Scope, Shape};

use super::catalog::{Catalog, KnownShape};
use super::filled::Filled;
use super::footprint::{Footprint, Room};
use super::index::{Index, IndexKey, Key, Positions, Route};
use super::lineup::PLACE_BYTES;
use super::record::{Records, ShapeKey, Slot};
use super::shelves::Shelf;
use crate::engine::cost::{Budget, Pace, spend};
use crate::engine::time::Time;

/// An index that has been used within this time does not give way to a new one.
const IN_USE: Duration = Duration::from_secs(10);
/// An index is dropped once it has been changed this often for each of its entries without being
/// used, since building it again would have been cheaper.
const UPKEEP: usize = 8;
const MOST_FILTERS: usize = 64;
/// The most filters that are filled at once.
const MOST_AWAITED: usize = 8;

/// About what each entry takes in a filter.
fn bytes_for_each(templates: &[EncodedTemplate]) -> usize {
    if templates[0].arrangement.is_plain() { 24 } else { PLACE_BYTES }
}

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

/// Keeping them up.
impl Indexes {
    pub fn new(max_per_scope: usize, max: usize) -> Self {
        Self {
            all: Slab::new(),
            by_scope: HashMap::new(),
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

/// Finding and making them.
impl Indexes {
    /// The index for a route, if it has one, even an unfinished one.
    #[inline]
    pub fn find(&self, route: Route<'_>) -> Option<IndexKey> {
        self.in_scope(route.template).find(|key| self.get(*key).index.serves(route))
    }

    #[inline]
    pub fn in_scope(&self, template: &EncodedTemplate) -> impl Iterator<Item = IndexKey> + use<'_> {
        self.by_scope.get(&template.selector.scope).into_iter().flatten().copied()
    }

    #[inline]
    pub fn find_filter(&self, templates: &[EncodedTemplate]) -> Option<IndexKey> {
        self.filters.iter().copied().find(|key| self.get(*key).index.templates() == Some(templates))
    }

    #[inline]
    pub fn note_use(&mut self, key: IndexKey, now: Time) {
        self.uses += 1;
        let filled = &mut self.all[key.0];
        (filled.last_used, filled.upkeep) = ((now, self.uses), 0);
    }

    /// A new index for `entries` entries, with its first slice filled. `None` if there is no room.
    pub fn create(
        &mut self,
        route: Route<'_>,
        entries: usize,
        catalog: &mut Catalog,
        records: &Records,
        now: Time,
    ) -> Option<IndexKey> {
        let selector = &route.template.selector;
        if now < self.crowded_until {
            return None;
        }
        while self.in_scope(route.template).count() >= self.max_per_scope {
            self.evict(self.dispensable(self.in_scope(route.template), now)?, catalog);
        }
        // What the unfinished ones have yet to take is not counted yet.
        let unfiled = |key: &IndexKey| {
            self.get(*key)
                .shapes
                .iter()
                .filter_map(|shape| catalog.get(*shape))
                .map(|known| known.members.len())
                .sum::<usize>()
                .saturating_sub(self.get(*key).entries)
        };
        let needed =
            (entries + self.filling.iter().map(unfiled).sum::<usize>()) * route.bytes_for_each();
        let is_lineup = !route.template.arrangement.is_plain();
        while self.weight >= self.max {
            self.evict(self.dispensable(self.by_scope.values().flatten().copied(), now)?, catalog);
        }
        while !self.room.holds(self.bytes.plus(needed, is_lineup)) {
            self.evict(self.least_used(|filled| filled.last_used.0.after(IN_USE) <= now)?, catalog);
        }
        let weight = 1 + selector.encoded().len() / 4096;
        let key = self.add(Index::new(route), weight, catalog);
        self.by_scope.entry(selector.scope.clone()).or_default().push(key);
        self.fill(key, catalog, records, self.pace.slice);
        self.filling.extend((!self.get(key).is_complete()).then_some(key));
        Some(key)
    }

    /// A new, empty filter. `None` until those that calls wait for have been used.
    pub fn create_filter(
        &mut self,
        templates: &[EncodedTemplate],
        entries: usize,
        catalog: &mut Catalog,
    ) -> Option<IndexKey> {
        if !self.may_await_filter(entries * bytes_for_each(templates)) {
            return None;
        } else if self.filters.len() >= MOST_FILTERS {
            self.evict(self.least_used(|filled| filled.index.templates().is_some())?, catalog);
        }
        let key = self.add(Index::filter(templates), 0, catalog);
        self.filters.push(key);
        Some(key)
    }

    /// One can always be filled, so that every lookup ends.
    fn may_await_filter(&self, bytes: usize) -> bool {
        let awaited = self.awaited.len();
        awaited == 0 || awaited < MOST_AWAITED && (awaited + 1) * bytes <= self.room.common
    }

    fn add(&mut self, index: Index, weight: usize, catalog: &mut Catalog) -> IndexKey {
        let key = IndexKey(self.all.vacant_key());
        self.weight += weight;
        self.bytes.add(&index);
        self.all.insert(Filled::new(key, index, weight, catalog));
        key
    }

    /// Shows a filter a slice of what it has missed.
    pub fn refresh_filter(&mut self, key: IndexKey, catalog: &Catalog, records: &Records) {
        if !self.get(key).is_complete() {
            self.fill(key, catalog, records, self.pace.slice);
        }
    }

    /// A call waits for this filter, and will be retried in the next round.
    pub fn await_filter(&mut self, key: IndexKey, entries: usize) {
        let bytes = entries * self.get(key).index.templates().map_or(0, bytes_for_each);
        if (self.awaited.contains_key(&key) || self.may_await_filter(bytes))
            && self.awaited.insert(key, self.round).is_none()
            && !self.get(key).is_complete()
        {
            self.filling.push_back(key);
        }
    }

    /// All waiting calls have been retried, so a filter that none has asked for is no longer needed.
    pub fn end_round(&mut self) {
        self.awaited.retain(|_, round| *round == self.round);
        self.filling.retain(|key| {
            self.all[key.0].index.templates().is_none() || self.awaited.contains_key(key)
        });
        self.round += 1;
    }
}

/// Dropping them.
impl Indexes {
    /// Drops those that are not worth their upkeep, and the least recently used that do not fit `room`.
    #[inline]
    pub fn fit(&mut self, room: Room, catalog: &mut Catalog, now: Time) {
        self.room = room;
        while let Some(&key) = self.unused.last() {
            match self.awaited.contains_key(&key) {
                true => drop(self.unused.pop()),
                false => self.evict(key, catalog),
            }
        }
        while !room.holds(self.bytes) {
            let unfinished = self.least_used(|filled| !filled.is_complete());
            let Some(key) = unfinished.or_else(|| self.least_used(|_| true)) else { return };
            if self.get(key).index.templates().is_none()
                && self.get(key).last_used.0.after(IN_USE) > now
            {
                self.crowded_until = now.after(IN_USE);
            }
            self.evict(key, catalog);
        }
    }

    fn least_used(&self, is_candidate: impl Fn(&Filled) -> bool) -> Option<IndexKey> {
        spend(self.all.len());
        let all = self.all.iter().map(|(_, filled)| filled);
        let candidates =
            all.filter(|filled| is_candidate(filled) && !self.awaited.contains_key(&filled.key));
        candidates.min_by_key(|filled| filled.last_used).map(|filled| filled.key)
    }

    /// The least recently used, if it is idle.
    fn dispensable(&self, keys: impl Iterator<Item = IndexKey>, now: Time) -> Option<IndexKey> {
        let all = keys.map(|key| self.get(key)).inspect(|_| spend(1));

        let candidates = all.filter(|filled| filled.last_used.0.after(IN_USE) <= now);
        candidates.min_by_key(|filled| filled.last_used).map(|filled| filled.key)
    }

    fn evict(&mut self, key: IndexKey, catalog: &mut Catalog) {
        let Filled { index, weight, entries, .. } = self.all.remove(key.0);
        self.weight -= weight;
        self.bytes.subtract(&index);
        // The next index gets the same key.
        self.recent.0.fill(None);
        spend(catalog.len() + RecentKeys::LEN / 16);
        catalog
            .iter_mut()
            .for_each(|(_, known_shape)| known_shape.indexes.retain(|(other, _)| *other != key));
        self.filling.retain(|other| *other != key);
        let in_scope = self.by_scope.entry(index.scope.clone()).or_default();
        for keys in [&mut self.filters, &mut self.unused, in_scope] {
            keys.retain(|other| *other != key);
        }
        if self.by_scope[&index.scope].is_empty() {
            self.by_scope.remove(&index.scope);
        }
        if entries > self.pace.slice {
            self.debris.push(Debris(index.dismantle()));
        }
    }
}
