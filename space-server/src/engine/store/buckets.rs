//! Entries by the hash of their values, each hash with a queue in the order of writing.

use hashbrown::hash_table::Entry;
use space_core::ids::Serial;

use super::queue::{OnShelf, Queue};
use super::record::{Records, Slot};
use super::shelves::Shelf;
use crate::engine::collections::{Pages, ShardedTable};

/// About what a key takes in a table that is half full.
pub const KEY_BYTES: usize = 36;

#[derive(Debug, Default)]
pub struct Buckets {
    buckets: ShardedTable<Bucket>,
    queues: Pages<Queue>,
    bytes: usize,
}

/// Many keys are ids, with one entry each. Such an entry is asked for its shelves instead.
#[derive(Clone, Copy, Debug)]
enum Bucket {
    One(Slot),
    Many(u32),
}

impl Buckets {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn insert(&mut self, key: u64, slot: Slot, records: &Records) {
        let file = |queue: &mut Queue, slot| {
            queue.reshelve(records[slot].serial, slot, &[], &records[slot].shelves())
        };
        let bucket = match self.buckets.entry(key) {
            Entry::Occupied(occupied) => &mut occupied.into_mut().1,
            Entry::Vacant(vacant) => {
                vacant.insert((key, Bucket::One(slot)));
                return self.bytes += KEY_BYTES;
            }
        };
        match *bucket {
            Bucket::One(first) => {
                let mut queue = Queue::default();
                file(&mut queue, first);
                file(&mut queue, slot);
                self.bytes += queue.bytes();
                *bucket = Bucket::Many(self.queues.insert(queue));
            }
            Bucket::Many(number) => self.change(number, |queue| file(queue, slot)),
        }
    }

    /// Moves an entry between shelves. It is gone if `to` is empty.
    pub fn reshelve(&mut self, key: u64, serial: Serial, slot: Slot, from: &[Shelf], to: &[Shelf]) {
        match self.buckets.get(key).copied() {
            Some(Bucket::Many(number)) => {
                self.change(number, |queue| queue.reshelve(serial, slot, from, to));
                if !self.queues[number].is_empty() {
                    return;
                }
                self.bytes -= self.queues.remove(number).bytes();
            }
            Some(Bucket::One(_)) if to.is_empty() => {}
            _ => return,
        }
        self.buckets.remove(key);
        self.bytes -= KEY_BYTES;
    }

    #[inline]
    fn change(&mut self, number: u32, change: impl FnOnce(&mut Queue)) {
        let queue = &mut self.queues[number];
        self.bytes -= queue.bytes();
        change(queue);
        self.bytes += queue.bytes();
    }

    #[inline]
    pub fn has(&self, key: u64) -> bool {
        self.buckets.get(key).is_some()
    }

    pub fn are_many(&self) -> bool {
        self.buckets.is_split()
    }

    /// The key's entry, if it has had only one.
    #[inline]
    pub fn sole(&self, key: u64) -> Option<Slot> {
        match self.buckets.get(key)? {
            Bucket::One(slot) => Some(*slot),
            Bucket::Many(_) => None,
        }
    }

    pub fn count(&self, key: u64, shelf: Shelf, records: &Records) -> usize {
        match self.buckets.get(key) {
            Some(Bucket::Many(queue)) => self.queues[*queue].count(shelf),
            _ => self.shelf(key, shelf, Serial::MIN, records).count(),
        }
    }

    /// A key's entries on one shelf that were written from `from` on, earliest first.
    #[inline]
    pub fn shelf<'a>(
        &'a self,
        key: u64,
        shelf: Shelf,
        from: Serial,
        records: &Records,
    ) -> OnShelf<'a> {
        match self.buckets.get(key).copied() {
            None => OnShelf::One(None),
            Some(Bucket::One(slot)) => {
                let record = &records[slot];
                OnShelf::One(
                    (record.serial >= from && record.shelves().contains(&shelf)).then_some(slot),
                )
            }
            Some(Bucket::Many(queue)) => self.queues[queue].shelf(shelf, from),
        }
    }

    /// Frees one queue for each item.
    pub fn dismantle(self) -> impl Iterator<Item = ()> {
        self.queues.into_values().map(drop)
    }
}
