//! Makes indexes on first use, fills them in slices, and drops the least recently used.

use std::collections::VecDeque;

use hashbrown::{HashMap, HashSet};
use slab::Slab;
use space_core::condition::EncodedTemplate;
use space_core::keyed::Keyed;
use space_core::shape::{Scope, Shape};
use space_core::wire::Failure;

use super::catalog::{Catalog, KnownShape};
use super::index::{Index, IndexKey, Key, Positions, Route};
use super::record::{Records, SLICE, ShapeKey, Slot};

/// Of a template's ranges, this many get an index each, so that the narrowest can be chosen.
const RANGES: usize = 3;

#[derive(Debug)]
struct Kept {
    index: Index,
    /// For each shape, how many of its members, counted from the first, have yet to be filed.
    unfiled: Vec<(ShapeKey, usize)>,
    last_used: u64,
    /// How many indexes it counts as. One with very many names counts as several.
    weight: usize,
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

#[derive(Debug)]
pub struct Indexes {
    kept: Slab<Kept>,
    by_scope: HashMap<Keyed<Scope>, Vec<IndexKey>>,
    building: VecDeque<IndexKey>,
    recent: RecentKeys,
    uses: u64,
    weight: usize,
    max_per_scope: usize,
    max: usize,
}

impl Indexes {
    pub fn new(max_per_scope: usize, max: usize) -> Self {
        Self {
            kept: Slab::new(),
            by_scope: HashMap::new(),
            building: VecDeque::new(),
            recent: RecentKeys(Box::new([None; RecentKeys::LEN])),
            uses: 0,
            weight: 0,
            max_per_scope,
            max,
        }
    }

    pub fn get(&self, key: IndexKey) -> &Index {
        &self.kept[key.0].index
    }

    /// The indexes that entries of a new shape belong in.
    pub fn admit(&mut self, shape: &Shape) -> Vec<(IndexKey, Positions)> {
        self.kept
            .iter_mut()
            .filter_map(|(key, kept)| Some((IndexKey(key), kept.index.admit(shape)?)))
            .collect()
    }

    /// Files a new entry in each index that covers it.
    pub fn insert(&mut self, known_shape: &KnownShape, slot: Slot, records: &Records) {
        for (own_key, positions) in &known_shape.indexes {
            let index = &mut self.kept[own_key.0].index;
            let key = index.key_of(positions, &records[slot].body);
            // This also forgets the slot's last entry.
            *self.recent.place(*own_key, slot) = key.exact().map(|hash| (*own_key, slot, hash));
            index.insert(key, slot, records);
        }
    }

    /// Visits each index that covers an entry, with the entry's key in it.
    pub fn covering(
        &mut self,
        known_shape: &KnownShape,
        slot: Slot,
        body: &[u8],
        mut visit: impl FnMut(&mut Index, Key),
    ) {
        for (own_key, positions) in &known_shape.indexes {
            let index = &mut self.kept[own_key.0].index;
            let key = match self.recent.place(*own_key, slot) {
                Some((its_index, its_slot, hash))
                    if (*its_index, *its_slot) == (*own_key, slot) =>
                {
                    Key::Exact(*hash)
                }
                recent => {
                    let key = index.key_of(positions, body);
                    *recent = key.exact().map(|hash| (*own_key, slot, hash));
                    key
                }
            };
            debug_assert_eq!(key.exact(), index.key_of(positions, body).exact());
            visit(index, key);
        }
    }

    /// The ranges of a template that get an index.
    pub fn ranged<'a>(
        &self,
        template: &'a EncodedTemplate,
    ) -> impl Iterator<Item = Route<'a>> + use<'a> {
        Route::ranged(template).take(RANGES.min(self.max_per_scope).min(self.max))
    }

    /// Refuses templates whose indexes would push each other out, and so never all be ready.
    pub fn check_room(&self, templates: &[EncodedTemplate]) -> Result<(), Failure> {
        if (RANGES + 1) * templates.len() <= self.max_per_scope.min(self.max) {
            return Ok(());
        }
        let mut needed: HashMap<_, HashSet<_>> = HashMap::new();
        for template in templates {
            // A wide range is paged from the index of its exact fields.
            let routes = self.ranged(template).chain([Route::exact(template)]);
            let indexes =
                routes.map(|route| (route.names().collect::<Vec<_>>(), route.interval().is_some()));
            needed.entry(&template.selector.scope).or_default().extend(indexes);
        }
        if needed.values().any(|in_scope| in_scope.len() > self.max_per_scope) {
            return Err(Failure::limit("indexes_per_type", self.max_per_scope));
        }
        if needed.values().map(HashSet::len).sum::<usize>() > self.max {
            return Err(Failure::limit("indexes", self.max));
        }
        Ok(())
    }

    /// The index for a route, if it has one, even an unfinished one.
    #[inline]
    pub fn find(&self, route: Route<'_>) -> Option<IndexKey> {
        let in_scope = self.by_scope.get(&route.template.selector.scope)?;
        in_scope.iter().copied().find(|key| self.get(*key).serves(route))
    }

    /// The index for a route, or `None` while it is being built.
    pub fn ready(
        &mut self,
        route: Route<'_>,
        catalog: &mut Catalog,
        records: &Records,
    ) -> Option<IndexKey> {
        let key = self.find(route).or_else(|| self.create(route, catalog, records))?;
        self.uses += 1;
        let kept = &mut self.kept[key.0];
        kept.last_used = self.uses;
        kept.unfiled.is_empty().then_some(key)
    }

    fn create(
        &mut self,
        route: Route<'_>,
        catalog: &mut Catalog,
        records: &Records,
    ) -> Option<IndexKey> {
        let (template, scope) = (route.template, &route.template.selector.scope);
        if let Some(in_scope) =
            self.by_scope.get(scope).filter(|in_scope| in_scope.len() >= self.max_per_scope)
        {
            self.evict(self.least_used(in_scope.iter().copied())?, catalog);
        }
        while self.weight >= self.max {
            self.evict(self.least_used(self.kept.iter().map(|(key, _)| IndexKey(key)))?, catalog);
        }
        let key = IndexKey(self.kept.vacant_key());
        let weight = 1 + template.selector.encoded().len() / 4096;
        self.weight += weight;
        let mut kept = Kept { index: Index::new(route), unfiled: Vec::new(), last_used: 0, weight };
        for (shape, known_shape) in catalog.iter_mut() {
            if let Some(positions) = kept.index.admit(&known_shape.shape) {
                known_shape.indexes.push((key, positions));
                kept.unfiled.push((shape, known_shape.members.len()));
            }
        }
        if !kept.file_slice(key, catalog, records) {
            self.building.push_back(key);
        }
        self.kept.insert(kept);
        self.by_scope.entry(scope.clone()).or_default().push(key);
        Some(key)
    }

    /// An index that is being built has a lookup waiting for it, so it is spared.
    fn least_used(&self, keys: impl Iterator<Item = IndexKey>) -> Option<IndexKey> {
        keys.filter(|key| self.kept[key.0].unfiled.is_empty())
            .min_by_key(|key| self.kept[key.0].last_used)
    }

    fn evict(&mut self, key: IndexKey, catalog: &mut Catalog) {
        let Kept { index: Index { scope, .. }, weight, .. } = self.kept.remove(key.0);
        self.weight -= weight;
        // The next index gets the same key.
        self.recent.0.fill(None);
        catalog
            .iter_mut()
            .for_each(|(_, known_shape)| known_shape.indexes.retain(|(other, _)| *other != key));
        let in_scope = self.by_scope.entry(scope.clone()).or_default();
        in_scope.retain(|other| *other != key);
        if in_scope.is_empty() {
            self.by_scope.remove(&scope);
        }
    }

    pub fn is_building(&self) -> bool {
        !self.building.is_empty()
    }

    /// Works on one unfinished index, each in turn. True if that one is now complete.
    pub fn build_slice(&mut self, catalog: &Catalog, records: &Records) -> bool {
        let Some(key) = self.building.pop_front() else { return false };
        let complete = self.kept[key.0].file_slice(key, catalog, records);
        if !complete {
            self.building.push_back(key);
        }
        complete
    }
}

impl Kept {
    /// Goes from a shape's last member to its first. Removals only move members toward the first,
    /// so none is missed. True when all are filed.
    fn file_slice(&mut self, own_key: IndexKey, catalog: &Catalog, records: &Records) -> bool {
        let mut budget = SLICE;
        while let Some((shape, left)) = self.unfiled.pop() {
            // The shape may have run empty and been dropped since the build began.
            let Some(known_shape) = catalog.get(shape) else { continue };
            let Some((_, positions)) = known_shape.indexes.iter().find(|(key, _)| *key == own_key)
            else {
                continue;
            };
            let end = left.min(known_shape.members.len());
            let start = end.saturating_sub(budget);
            for slot in &known_shape.members[start..end] {
                self.index.insert(
                    self.index.key_of(positions, &records[*slot].body),
                    *slot,
                    records,
                );
            }
            budget -= end - start;
            if start > 0 {
                self.unfiled.push((shape, start));
                return false;
            }
        }
        true
    }
}
