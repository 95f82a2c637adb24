//! Finds the index or filter for a template, and makes one where there is room.

use space_core::condition::EncodedTemplate;

use super::{IN_USE, Indexes};
use crate::engine::store::catalog::Catalog;
use crate::engine::store::filled::Filled;
use crate::engine::store::index::{Index, IndexKey, Route};
use crate::engine::store::lineup::PLACE_BYTES;
use crate::engine::store::record::Records;
use crate::engine::time::Time;

const MOST_FILTERS: usize = 64;
/// The most filters that are filled at once.
const MOST_AWAITED: usize = 8;

/// About what each entry takes in a filter.
fn bytes_for_each(templates: &[EncodedTemplate]) -> usize {
    if templates[0].arrangement.is_plain() { 24 } else { PLACE_BYTES }
}

impl Indexes {
    /// The index for a route, if it has one, even an unfinished one.
    #[inline]
    pub fn find(&self, route: Route<'_>) -> Option<IndexKey> {
        self.in_scope(route.template).find(|key| self.get(*key).index.serves(route))
    }

    /// The same, but quicker for a run of lookups by one field.
    #[inline]
    pub fn find_again(&mut self, route: Route<'_>) -> Option<IndexKey> {
        let (selector, Some(field)) = (&route.template.selector, route.sole_field()) else {
            return self.find(route);
        };
        match &self.latest {
            Some((key, its_selector, its_field))
                if *its_field == field && its_selector == selector =>
            {
                Some(*key)
            }
            _ => Some(self.latest.insert((self.find(route)?, selector.clone(), field)).0),
        }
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
