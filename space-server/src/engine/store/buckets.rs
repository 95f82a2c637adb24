//! Entries by the hash of their values, each hash with a queue in the order of writing.

use std::collections::{BTreeMap, btree_map};

use hashbrown::hash_table::Entry;
use space_core::ids::Serial;

use super::locks::Shelf;
use super::ranked::EarliestFirst;
use super::record::{Records, Slot};
use crate::engine::collections::{Items, Pages, RisingMap, ShardedTable};

type InOrder = RisingMap<Serial, Slot>;

#[derive(Debug, Default)]
pub struct Buckets {
    buckets: ShardedTable<Bucket>,
    queues: Pages<Queue>,
}

/// Many keys are ids, with one entry each. Such an entry is asked for its shelves instead.
#[derive(Clone, Copy, Debug)]
enum Bucket {
    One(Slot),
    Many(u32),
}

#[derive(Debug, Default)]
struct Queue {
    /// The few shelves that belong to no transaction, and hold most entries.
    common: Vec<(Shelf, InOrder)>,
    owned: BTreeMap<(Shelf, Serial), Slot>,
}

fn is_common(shelf: Shelf) -> bool {
    !matches!(shelf, Shelf::Readable(Some(_)) | Shelf::Takeable(_))
}

impl Queue {
    fn in_order(&self, shelf: Shelf) -> Option<&InOrder> {
        self.common.iter().find(|(other, _)| *other == shelf).map(|(_, in_order)| in_order)
    }

    fn in_order_mut(&mut self, shelf: Shelf) -> &mut InOrder {
        let position =
            self.common.iter().position(|(other, _)| *other == shelf).unwrap_or_else(|| {
                self.common.reserve_exact(1);
                self.common.push((shelf, InOrder::default()));
                self.common.len() - 1
            });
        &mut self.common[position].1
    }

    fn add(&mut self, serial: Serial, slot: Slot, shelves: &[Shelf]) {
        for &shelf in shelves {
            match is_common(shelf) {
                true => self.in_order_mut(shelf).insert(serial, slot),
                false => _ = self.owned.insert((shelf, serial), slot),
            }
        }
    }

    fn remove(&mut self, serial: Serial, shelves: &[Shelf]) {
        for &shelf in shelves {
            match is_common(shelf) {
                true => _ = self.in_order_mut(shelf).remove(serial),
                false => _ = self.owned.remove(&(shelf, serial)),
            }
        }
    }

    /// Every entry is on a common shelf.
    fn is_empty(&self) -> bool {
        self.common.iter().all(|(_, in_order)| in_order.len() == 0)
    }
}

impl Buckets {
    /// Files an entry. Doing so twice changes nothing, so a build may overlap with other changes.
    pub fn insert(&mut self, key: u64, slot: Slot, records: &Records) {
        let file = |queue: &mut Queue, slot| {
            queue.add(records[slot].serial, slot, &records[slot].shelves())
        };
        let (_, bucket) = self.buckets.entry(key).or_insert((key, Bucket::One(slot))).into_mut();
        match *bucket {
            Bucket::One(only) if only == slot => {}
            Bucket::One(first) => {
                let mut queue = Queue::default();
                file(&mut queue, first);
                file(&mut queue, slot);
                *bucket = Bucket::Many(self.queues.insert(queue));
            }
            Bucket::Many(queue) => file(&mut self.queues[queue], slot),
        }
    }

    pub fn reshelve(&mut self, key: u64, serial: Serial, slot: Slot, from: &[Shelf], to: &[Shelf]) {
        if let Some(Bucket::Many(queue)) = self.buckets.get(key) {
            let queue = &mut self.queues[*queue];
            queue.remove(serial, from);
            queue.add(serial, slot, to);
        }
    }

    pub fn remove(&mut self, key: u64, serial: Serial, slot: Slot, shelves: &[Shelf]) {
        let Entry::Occupied(bucket) = self.buckets.entry(key) else { return };
        match bucket.get().1 {
            Bucket::One(only) if only == slot => drop(bucket.remove()),
            Bucket::One(_) => {}
            Bucket::Many(number) => {
                let queue = &mut self.queues[number];
                queue.remove(serial, shelves);
                if queue.is_empty() {
                    self.queues.remove(number);
                    bucket.remove();
                }
            }
        }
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
            Some(Bucket::Many(queue)) if is_common(shelf) => {
                self.queues[*queue].in_order(shelf).map_or(0, InOrder::len)
            }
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
            Some(Bucket::Many(queue)) if is_common(shelf) => self.queues[queue]
                .in_order(shelf)
                .map_or(OnShelf::One(None), |in_order| OnShelf::Common(in_order.from(from))),
            Some(Bucket::Many(queue)) => {
                OnShelf::Owned(self.queues[queue].owned.range((shelf, from)..=(shelf, Serial::MAX)))
            }
        }
    }
}

pub enum OnShelf<'a> {
    One(Option<Slot>),
    Common(Items<'a, Serial, Slot>),
    Owned(btree_map::Range<'a, (Shelf, Serial), Slot>),
    Ranked(Box<EarliestFirst<'a>>),
}

impl Iterator for OnShelf<'_> {
    type Item = Slot;

    fn next(&mut self) -> Option<Slot> {
        match self {
            Self::One(slot) => slot.take(),
            Self::Common(slots) => slots.next().map(|(_, slot)| *slot),
            Self::Owned(slots) => slots.next().map(|(_, slot)| *slot),
            Self::Ranked(slots) => slots.next(),
        }
    }
}
