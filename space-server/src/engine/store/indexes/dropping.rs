//! Drops the indexes that are unused, or whose room is needed.

use super::{Debris, IN_USE, Indexes, RecentKeys};
use crate::engine::cost::spend;
use crate::engine::store::catalog::Catalog;
use crate::engine::store::filled::Filled;
use crate::engine::store::footprint::Room;
use crate::engine::store::index::IndexKey;
use crate::engine::time::Time;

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

    pub(super) fn least_used(&self, is_candidate: impl Fn(&Filled) -> bool) -> Option<IndexKey> {
        spend(self.all.len());
        let all = self.all.iter().map(|(_, filled)| filled);
        let candidates =
            all.filter(|filled| is_candidate(filled) && !self.awaited.contains_key(&filled.key));
        candidates.min_by_key(|filled| filled.last_used).map(|filled| filled.key)
    }

    /// The least recently used, if it is idle.
    pub(super) fn dispensable(
        &self,
        keys: impl Iterator<Item = IndexKey>,
        now: Time,
    ) -> Option<IndexKey> {
        let all = keys.map(|key| self.get(key)).inspect(|_| spend(1));

        let candidates = all.filter(|filled| filled.last_used.0.after(IN_USE) <= now);
        candidates.min_by_key(|filled| filled.last_used).map(|filled| filled.key)
    }

    pub(super) fn evict(&mut self, key: IndexKey, catalog: &mut Catalog) {
        let Filled { index, weight, entries, .. } = self.all.remove(key.0);
        self.weight -= weight;
        self.bytes.subtract(&index);
        // The next index gets the same key.
        self.recent.0.fill(None);
        self.latest = None;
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
