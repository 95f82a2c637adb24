//! The shapes that have been written, each with its entries and the indexes that cover it.

use std::ops::{Index, IndexMut};

use hashbrown::HashMap;
use slab::Slab;
use space_core::__private::{Keyed, Serial, Shape};

use super::Slot;
use super::index::Positions;
use super::indexes::IndexKey;
use super::kinds::Kinds;
use crate::engine::effects::Effect;

/// How often a field that changes its kind is followed at once. Some change with every write.
const SURPRISES: u8 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShapeKey(u32);

#[derive(Debug)]
pub struct Listing {
    pub shape: Keyed<Shape>,
    /// In no order. A removal moves the last one into the gap.
    pub members: Vec<Slot>,
    pub indexes: Vec<(IndexKey, Positions)>,
    pub kinds: Kinds,
    /// No member is older.
    pub oldest: Serial,
    /// The last that was written.
    pub newest: Serial,
    writes: u64,
    surprises: u8,
}

impl Listing {
    pub fn effect(&self) -> Effect {
        Effect::Seen(self.shape.clone(), Box::new(self.kinds.clone()))
    }

    /// Looks into ever fewer entries, and into those that are plainly new. True if it has learnt anything.
    fn study(&mut self, body: &[u8]) -> bool {
        self.writes += 1;
        let is_surprised = self.surprises < SURPRISES && self.kinds.is_surprised_by(body);
        if !is_surprised && self.writes > 16 && !self.writes.is_power_of_two() {
            return false;
        }
        self.surprises += u8::from(is_surprised);
        let before = self.kinds.clone();
        self.kinds.learn(&self.shape, body);
        self.kinds != before
    }
}

#[derive(Debug, Default)]
pub struct Catalog {
    listings: Slab<Listing>,
    keys: HashMap<Keyed<Shape>, ShapeKey>,
    latest: Option<ShapeKey>,
    /// Shapes without entries stay listed until the room is needed, since queues often run empty.
    empty: usize,
    /// What the shapes' names take, encoded and decoded.
    bytes: usize,
    pub news: Vec<Effect>,
}

pub fn shape_bytes(shape: &Keyed<Shape>) -> usize {
    2 * shape.encoded().len()
}

impl Catalog {
    #[inline]
    pub fn find(&self, shape: &Keyed<Shape>) -> Option<ShapeKey> {
        // Writes mostly come in runs of one shape.
        let latest =
            self.latest.filter(|key| self.get(*key).is_some_and(|listing| listing.shape == *shape));
        latest.or_else(|| self.keys.get(shape).copied())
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
            self.news.extend(
                self.listings
                    .iter()
                    .filter(|(_, listing)| listing.members.is_empty())
                    .map(|(_, listing)| Effect::Unseen(listing.shape.clone())),
            );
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
            kinds: Kinds::default(),
            oldest: Serial::MIN,
            newest: Serial::MIN,
            writes: 0,
            surprises: 0,
        }) as u32);
        self.bytes += shape_bytes(&shape);
        self.keys.insert(shape, key);
        self.empty += 1;
        key
    }

    /// Lists an entry, and gives its position.
    pub fn join(&mut self, key: ShapeKey, slot: Slot, serial: Serial, body: &[u8]) -> u32 {
        let listing = &mut self.listings[key.0 as usize];
        let position = listing.members.len();
        listing.members.push(slot);
        self.latest = Some(key);
        listing.newest = serial;
        if position == 0 {
            listing.oldest = serial;
        }
        if listing.study(body) {
            self.news.push(listing.effect());
        }
        self.empty -= usize::from(position == 0);
        position as u32
    }

    /// Unlists an entry, and gives the one that takes over its position.
    pub fn leave(&mut self, key: ShapeKey, position: u32) -> Option<Slot> {
        self[key].members.swap_remove(position as usize);
        self.empty += usize::from(self[key].members.is_empty());
        self[key].members.get(position as usize).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Listing> {
        self.listings.iter().map(|(_, listing)| listing)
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
