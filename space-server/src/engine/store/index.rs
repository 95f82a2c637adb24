//! The entries of one scope, by the values of one set of fields.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hasher, RandomState};

use hashbrown::hash_table::Entry;
use slab::Slab;
use space_core::__private::{EncodedTemplate, Keyed, Name, Scope, Serial, Shape, Values};

use super::locks::Shelf;
use super::table::Table;
use super::{Records, Slot};

/// Stands for a field that an entry lacks. No value starts with this byte.
const ABSENT: &[u8] = &[0xff];

/// Where each indexed field stands in one shape.
pub type Positions = Box<[Option<usize>]>;

/// Keys are 64-bit keyed hashes of the values, and are taken as equal when the hashes are. Lookups
/// still test what they return; a collision, at odds of 2^-64 a pair, could only inflate a count.
#[derive(Debug)]
pub struct Index {
    pub scope: Keyed<Scope>,
    pub fields: Vec<Name>,
    /// Each set of indexed fields that some shape lacks. Mostly only the empty set.
    gaps: Vec<Box<[bool]>>,
    hasher: RandomState,
    buckets: Table<Bucket>,
    queues: Slab<Queue>,
}

/// Many keys are ids, with one entry each. Such an entry is asked for its shelves instead.
#[derive(Clone, Copy, Debug)]
pub enum Bucket {
    One(Slot),
    Many(u32),
}

#[derive(Debug, Default)]
struct Queue {
    free: BTreeMap<Serial, Slot>,
    locked: BTreeMap<(Shelf, Serial), Slot>,
}

impl Queue {
    fn add(&mut self, serial: Serial, slot: Slot, shelves: &[Shelf]) {
        for shelf in shelves {
            match shelf {
                Shelf::Free => self.free.insert(serial, slot),
                locked => self.locked.insert((*locked, serial), slot),
            };
        }
    }

    fn remove(&mut self, serial: Serial, shelves: &[Shelf]) {
        for shelf in shelves {
            match shelf {
                Shelf::Free => self.free.remove(&serial),
                locked => self.locked.remove(&(*locked, serial)),
            };
        }
    }
}

impl Index {
    pub fn for_template(template: &EncodedTemplate) -> Self {
        Self {
            scope: template.selector.scope.clone(),
            fields: template.named_conditions().map(|(name, _)| name.into()).collect(),
            gaps: Vec::new(),
            hasher: RandomState::new(),
            buckets: Table::default(),
            queues: Slab::new(),
        }
    }

    /// Whether this has the fields of the template, which is taken to have its scope.
    pub fn serves(&self, template: &EncodedTemplate) -> bool {
        template.named_conditions().map(|(name, _)| name).eq(self.fields.iter().map(|name| &**name))
    }

    /// Prepares for entries of this shape, unless none of them could ever match.
    pub fn admit(&mut self, shape: &Shape) -> Option<Positions> {
        if !self.scope.admits(shape) {
            return None;
        }
        let positions: Positions = self.fields.iter().map(|name| shape.position(name)).collect();
        if positions.iter().flatten().any(|position| shape.fields[*position].payload) {
            return None;
        }
        let gaps = positions.iter().map(Option::is_none).collect();
        if !self.gaps.contains(&gaps) {
            self.gaps.push(gaps);
        }
        Some(positions)
    }

    pub fn key_of(&self, positions: &Positions, body: &[u8]) -> u64 {
        self.key(
            positions
                .iter()
                .map(|position| position.and_then(|position| Values(body).nth(position))),
        )
    }

    fn key<'a>(&self, values: impl Iterator<Item = Option<&'a [u8]>>) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        // Encoded values delimit themselves.
        values.for_each(|value| hasher.write(value.unwrap_or(ABSENT)));
        hasher.finish()
    }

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
                *bucket = Bucket::Many(self.queues.insert(queue) as u32);
            }
            Bucket::Many(queue) => file(&mut self.queues[queue as usize], slot),
        }
    }

    pub fn reshelve(&mut self, key: u64, serial: Serial, slot: Slot, from: &[Shelf], to: &[Shelf]) {
        if let Some(Bucket::Many(queue)) = self.buckets.get(key) {
            let queue = &mut self.queues[*queue as usize];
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
                let queue = &mut self.queues[number as usize];
                queue.remove(serial, shelves);
                if queue.free.is_empty() && queue.locked.is_empty() {
                    self.queues.remove(number as usize);
                    bucket.remove();
                }
            }
        }
    }

    /// The buckets that hold the template's matches.
    pub fn buckets<'a>(
        &'a self,
        template: &'a EncodedTemplate,
    ) -> impl Iterator<Item = Bucket> + 'a {
        self.gaps.iter().filter_map(|gaps| {
            let conditions = template.conditions.iter().zip(gaps);
            if conditions.clone().any(|(condition, absent)| *absent && !condition.or_absent) {
                return None;
            }
            let values =
                conditions.map(|(condition, absent)| (!absent).then(|| condition.test.value()));
            self.buckets.get(self.key(values)).copied()
        })
    }

    /// A bucket's entries on one shelf, earliest first.
    pub fn shelf<'a>(&'a self, bucket: Bucket, shelf: Shelf, records: &Records) -> OnShelf<'a> {
        match (bucket, shelf) {
            (Bucket::One(slot), _) => {
                OnShelf::One(records[slot].shelves().contains(&shelf).then_some(slot))
            }
            (Bucket::Many(queue), Shelf::Free) => {
                OnShelf::Free(self.queues[queue as usize].free.values())
            }
            (Bucket::Many(queue), _) => OnShelf::Locked(
                self.queues[queue as usize]
                    .locked
                    .range((shelf, Serial::MIN)..=(shelf, Serial::MAX)),
            ),
        }
    }
}

pub enum OnShelf<'a> {
    One(Option<Slot>),
    Free(std::collections::btree_map::Values<'a, Serial, Slot>),
    Locked(std::collections::btree_map::Range<'a, (Shelf, Serial), Slot>),
}

impl Iterator for OnShelf<'_> {
    type Item = Slot;

    fn next(&mut self) -> Option<Slot> {
        match self {
            Self::One(slot) => slot.take(),
            Self::Free(slots) => slots.next().copied(),
            Self::Locked(slots) => slots.next().map(|(_, slot)| *slot),
        }
    }

    fn count(self) -> usize {
        match self {
            Self::One(slot) => slot.iter().len(),
            Self::Free(slots) => slots.len(),
            Self::Locked(slots) => slots.count(),
        }
    }
}
