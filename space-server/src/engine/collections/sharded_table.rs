//! A hash table that never stops for long to grow.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use crate::engine::cost::spend;

/// A table of this many keys splits into shards, each of which then grows by itself.
const SPLIT_AT: usize = 1 << 13;
const SHARDS: usize = 1 << 8;
/// Each shard keeps room for this many, so that a queue which runs empty again and again does not allocate.
const KEPT: usize = 448;

/// Values by a key that is already a good hash.
#[derive(Debug)]
pub struct ShardedTable<V> {
    shards: Vec<HashTable<(u64, V)>>,
}

impl<V> Default for ShardedTable<V> {
    fn default() -> Self {
        Self { shards: vec![HashTable::new()] }
    }
}

impl<V> ShardedTable<V> {
    fn shard(&self, key: u64) -> usize {
        // hashbrown uses the lowest and the highest bits.
        (key >> 32) as usize & (self.shards.len() - 1)
    }

    pub fn is_split(&self) -> bool {
        self.shards.len() > 1
    }

    pub fn get(&self, key: u64) -> Option<&V> {
        self.shards[self.shard(key)].find(key, |(other, _)| *other == key).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: u64) -> Option<&mut V> {
        let shard = self.shard(key);
        self.shards[shard].find_mut(key, |(other, _)| *other == key).map(|(_, value)| value)
    }

    pub fn into_values(self) -> impl Iterator<Item = V> {
        self.shards.into_iter().flatten().map(|(_, value)| value)
    }

    pub fn remove(&mut self, key: u64) {
        let shard = self.shard(key);
        let shard = &mut self.shards[shard];
        if let Ok(entry) = shard.find_entry(key, |(other, _)| *other == key) {
            entry.remove();
        }
        if shard.len() < shard.capacity() / 8 && shard.capacity() > KEPT {
            shard.shrink_to(KEPT.max(2 * shard.len()), |(key, _)| *key);
        }
    }

    pub fn entry(&mut self, key: u64) -> Entry<'_, (u64, V)> {
        if matches!(&self.shards[..], [only] if only.len() >= SPLIT_AT) {
            let whole = std::mem::replace(
                &mut self.shards,
                (0..SHARDS).map(|_| HashTable::new()).collect(),
            );
            for (key, value) in whole.into_iter().flatten() {
                self.entry(key).insert((key, value));
            }
        }
        let shard = self.shard(key);
        let shard = &mut self.shards[shard];
        if shard.len() == shard.capacity() {
            // The shards fill up together, so a step must not grow them all.
            spend(2 * shard.len());
        }
        shard.entry(key, |(other, _)| *other == key, |(key, _)| *key)
    }
}
