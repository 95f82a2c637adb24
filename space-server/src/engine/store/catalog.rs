//! The shapes that have been written, each with its entries and the indexes that cover it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{Index, IndexMut};

use hashbrown::HashMap;
use slab::Slab;
use space_core::ids::Serial;
use space_core::keyed::Keyed;
use space_core::shape::{Scope, Shape};

use super::index::{IndexKey, Positions};
use super::kinds::Kinds;
use super::members::{Members, Status};
use super::record::{Record, ShapeKey, Slot};
use crate::engine::collections::Items;
use crate::engine::cost::{spend, spend_on_bytes};

/// How often a field that changes its kind is followed at once. Some change with every write.
const KIND_CHANGES: u8 = 32;

/// What has been learnt or forgotten of a shape.
#[derive(Debug)]
pub enum ShapeNews {
    Seen(Keyed<Shape>, Box<Kinds>),
    Unseen(Keyed<Shape>),
}

#[derive(Debug)]
pub struct KnownShape {
    pub shape: Keyed<Shape>,
    pub members: Members,
    pub indexes: Vec<(IndexKey, Positions)>,
    pub kinds: Kinds,
    /// The last that was written.
    pub newest: Serial,
    writes: u64,
    kind_changes: u8,
}

impl KnownShape {
    pub fn news(&self) -> ShapeNews {
        ShapeNews::Seen(self.shape.clone(), Box::new(self.kinds.clone()))
    }

    /// Looks into ever fewer entries, and into those that are plainly new. True if it has learnt anything.
    fn learn_kinds(&mut self, body: &[u8]) -> bool {
        self.writes += 1;
        let differs = self.kind_changes < KIND_CHANGES && self.kinds.differs_from(body);
        if !differs && self.writes > 16 && !self.writes.is_power_of_two() {
            return false;
        }
        self.kind_changes += u8::from(differs);
        let before = self.kinds.clone();
        spend_on_bytes(body.len());
        self.kinds.learn(&self.shape, body);
        self.kinds != before
    }
}

#[derive(Debug, Default)]
pub struct Catalog {
    known_shapes: Slab<KnownShape>,
    keys: HashMap<Keyed<Shape>, ShapeKey>,
    latest: Option<ShapeKey>,
    /// Shapes without entries stay listed until the room is needed, since queues often run empty.
    empty: usize,
    /// What the shapes' names take, encoded and decoded.
    bytes: usize,
    news: Vec<ShapeNews>,
}

pub fn shape_bytes(shape: &Keyed<Shape>) -> usize {
    2 * shape.encoded().len()
}

impl Catalog {
    #[inline]
    pub fn find(&self, shape: &Keyed<Shape>) -> Option<ShapeKey> {
        // Writes mostly come in runs of one shape.
        let latest = self
            .latest
            .filter(|key| self.get(*key).is_some_and(|known_shape| known_shape.shape == *shape));
        latest.or_else(|| self.keys.get(shape).copied())
    }

    pub fn get(&self, key: ShapeKey) -> Option<&KnownShape> {
        self.known_shapes.get(key.0 as usize)
    }

    pub fn len(&self) -> usize {
        self.known_shapes.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn poll_news(&mut self) -> impl Iterator<Item = ShapeNews> {
        self.news.drain(..)
    }

    pub fn drop_unused(&mut self) {
        if self.empty > 0 {
            spend(self.len());
            self.news.extend(
                self.known_shapes
                    .iter()
                    .filter(|(_, known_shape)| known_shape.members.is_empty())
                    .map(|(_, known_shape)| ShapeNews::Unseen(known_shape.shape.clone())),
            );
            self.known_shapes.retain(|_, known_shape| !known_shape.members.is_empty());
            self.keys.retain(|_, key| self.known_shapes.contains(key.0 as usize));
            (self.empty, self.bytes) = (0, self.keys.keys().map(shape_bytes).sum());
        }
    }

    pub fn add(&mut self, shape: Keyed<Shape>) -> ShapeKey {
        let key = ShapeKey(self.known_shapes.insert(KnownShape {
            shape: shape.clone(),
            members: Members::default(),
            indexes: Vec::new(),
            kinds: Kinds::default(),
            newest: Serial::MIN,
            writes: 0,
            kind_changes: 0,
        }) as u32);
        self.bytes += shape_bytes(&shape);
        self.keys.insert(shape, key);
        self.empty += 1;
        key
    }

    pub fn join(&mut self, slot: Slot, record: &Record) {
        let Record { shape: key, serial, ref body, .. } = *record;
        let known_shape = &mut self.known_shapes[key.0 as usize];
        self.empty -= usize::from(known_shape.members.is_empty());
        known_shape.members.add(serial, slot, Status::of(record));
        known_shape.newest = serial;
        self.latest = Some(key);
        if known_shape.learn_kinds(body) {
            self.news.push(known_shape.news());
        }
    }

    pub fn leave(&mut self, slot: Slot, record: &Record) {
        let key = record.shape;
        self[key].members.remove(record.serial, slot, Status::of(record));
        self.empty += usize::from(self[key].members.is_empty());
    }

    /// The entries of these shapes from a serial on, in the order of writing.
    pub fn in_order(
        &self,
        shapes: impl Iterator<Item = ShapeKey>,
        from: Serial,
    ) -> impl Iterator<Item = (Serial, Slot)> {
        let mut lines: Vec<_> = shapes.flat_map(|key| self[key].members.lines(from)).collect();
        spend(2 * lines.len());
        let first =
            |(number, line): (usize, &mut Items<'_, _, _>)| Some(Reverse((*line.next()?, number)));
        let mut heads: BinaryHeap<_> = lines.iter_mut().enumerate().filter_map(first).collect();
        std::iter::from_fn(move || {
            let Reverse((entry, number)) = heads.pop()?;
            heads.extend(lines[number].next().map(|next| Reverse((*next, number))));
            Some(entry)
        })
    }

    /// The shapes in a scope that have entries.
    pub fn in_scope(&self, scope: &Scope) -> impl Iterator<Item = ShapeKey> {
        spend(self.len());
        let all = self
            .known_shapes
            .iter()
            .filter(|(_, known)| !known.members.is_empty() && scope.admits(&known.shape));
        all.map(|(key, _)| ShapeKey(key as u32))
    }

    pub fn iter(&self) -> impl Iterator<Item = &KnownShape> {
        self.known_shapes.iter().map(|(_, known_shape)| known_shape)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (ShapeKey, &mut KnownShape)> {
        self.known_shapes.iter_mut().map(|(key, known_shape)| (ShapeKey(key as u32), known_shape))
    }
}

impl Index<ShapeKey> for Catalog {
    type Output = KnownShape;

    fn index(&self, key: ShapeKey) -> &KnownShape {
        &self.known_shapes[key.0 as usize]
    }
}

impl IndexMut<ShapeKey> for Catalog {
    fn index_mut(&mut self, key: ShapeKey) -> &mut KnownShape {
        &mut self.known_shapes[key.0 as usize]
    }
}
