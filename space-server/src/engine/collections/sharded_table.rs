//! A hash table that never stops for long to grow.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

/// A table of this many keys splits into shards, each of which then grows by itself.
const SPLIT_AT: usize = 1 << 13;
const SHARDS: usize = 1 << 8;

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
        self.shards[shard].entry(key, |(other, _)| *other == key, |(key, _)| *key)
    }
}
