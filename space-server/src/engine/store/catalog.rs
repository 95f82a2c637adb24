//! The shapes that have been written, each with its entries and the indexes that cover it.

use std::ops::{Index, IndexMut};

use hashbrown::HashMap;
use slab::Slab;
use space_core::__private::{Keyed, Shape};

use super::Slot;
use super::index::Positions;
use super::indexes::IndexKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShapeKey(u32);

#[derive(Debug)]
pub struct Listing {
    pub shape: Keyed<Shape>,
    /// In no order. A removal moves the last one into the gap.
    pub members: Vec<Slot>,
    pub indexes: Vec<(IndexKey, Positions)>,
}

#[derive(Debug, Default)]
pub struct Catalog {
    listings: Slab<Listing>,
    keys: HashMap<Keyed<Shape>, ShapeKey>,
    /// Shapes without entries stay listed until the room is needed, since queues often run empty.
    empty: usize,
    /// What the shapes' names take, encoded and decoded.
    bytes: usize,
}

pub fn shape_bytes(shape: &Keyed<Shape>) -> usize {
    2 * shape.encoded().len()
}

impl Catalog {
    pub fn find(&self, shape: &Keyed<Shape>) -> Option<ShapeKey> {
        self.keys.get(shape).copied()
    }

    pub fn get(&self, key: ShapeKey) -> Option<&Listing> {
        self.listings.get(key.0 as usize)
    }

    pub fn len(&self) -> usize {
        self.listings.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn drop_unused(&mut self) {
        if self.empty > 0 {
            self.listings.retain(|_, listing| !listing.members.is_empty());
            self.keys.retain(|_, key| self.listings.contains(key.0 as usize));
            (self.empty, self.bytes) = (0, self.keys.keys().map(shape_bytes).sum());
        }
    }

    pub fn add(&mut self, shape: Keyed<Shape>, indexes: Vec<(IndexKey, Positions)>) -> ShapeKey {
        let key = ShapeKey(self.listings.insert(Listing {
            shape: shape.clone(),
            members: Vec::new(),
            indexes,
        }) as u32);
        self.bytes += shape_bytes(&shape);
        self.keys.insert(shape, key);
        self.empty += 1;
        key
    }

    /// Lists an entry, and gives its position.
    pub fn join(&mut self, key: ShapeKey, slot: Slot) -> u32 {
        let position = self[key].members.len();
        self[key].members.push(slot);
        self.empty -= usize::from(position == 0);
        position as u32
    }

    /// Unlists an entry, and gives the one that takes over its position.
    pub fn leave(&mut self, key: ShapeKey, position: u32) -> Option<Slot> {
        self[key].members.swap_remove(position as usize);
        self.empty += usize::from(self[key].members.is_empty());
        self[key].members.get(position as usize).copied()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (ShapeKey, &mut Listing)> {
        self.listings.iter_mut().map(|(key, listing)| (ShapeKey(key as u32), listing))
    }
}

impl Index<ShapeKey> for Catalog {
    type Output = Listing;

    fn index(&self, key: ShapeKey) -> &Listing {
        &self.listings[key.0 as usize]
    }
}

impl IndexMut<ShapeKey> for Catalog {
    fn index_mut(&mut self, key: ShapeKey) -> &mut Listing {
        &mut self.listings[key.0 as usize]
    }
}
