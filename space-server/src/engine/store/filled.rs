//! An index, and how far it has been filled.
//!
//! It is filled in the order of writing, so even an unfinished one knows a template's earliest matches.

use space_core::ids::Serial;

use super::catalog::{Catalog, KnownShape};
use super::index::{Index, IndexKey, Positions};
use super::record::{Records, ShapeKey, Slot};
use crate::engine::cost::{Budget, spend};
use crate::engine::time::Time;

#[derive(Debug)]
pub struct Filled {
    pub key: IndexKey,
    pub index: Index,
    /// It has been shown the entries before this, and no others. `MAX` if it is complete.
    pub frontier: Serial,
    /// The shapes that it covers. Some may have been dropped since, and their keys used again.
    pub shapes: Vec<ShapeKey>,
    /// How many of their entries it has been shown.
    pub entries: usize,
    /// When it was last used, with a count that tells uses of the same instant apart.
    pub last_used: (Time, u64),
    /// How often it has been changed since.
    pub upkeep: usize,
    /// How many indexes it counts as. One with very many names counts as several.
    pub weight: usize,
}

impl Filled {
    pub fn new(key: IndexKey, mut index: Index, weight: usize, catalog: &mut Catalog) -> Self {
        let mut shapes = Vec::new();
        spend(catalog.len());
        for (shape, known_shape) in catalog.iter_mut() {
            if let Some(positions) = index.admit(&known_shape.shape) {
                known_shape.indexes.push((key, positions));
                shapes.push(shape);
            }
        }
        Self {
            key,
            index,
            frontier: Serial::MIN,
            shapes,
            entries: 0,
            last_used: Default::default(),
            upkeep: 0,
            weight,
        }
    }

    #[inline]
    pub fn is_complete(&self) -> bool {
        self.frontier == Serial::MAX
    }

    /// `None` unless it covers the shape.
    pub fn positions<'a>(&self, known_shape: &'a KnownShape) -> Option<&'a Positions> {
        known_shape.indexes.iter().find(|(key, _)| *key == self.key).map(|(_, positions)| positions)
    }

    /// Moves in an entry that has become its group's head.
    pub fn promote(&mut self, slot: Slot, catalog: &Catalog, records: &Records) {
        let (record, known_shape) = (&records[slot], &catalog[records[slot].shape]);
        if let Some(positions) = self.positions(known_shape) {
            let key = self.index.key_of(positions, &known_shape.shape, &record.body);
            self.index.reshelve(key, record.serial, slot, &[], &record.shelves());
        }
    }

    /// Goes on for up to `most` entries, and at least one.
    pub fn fill(&mut self, catalog: &Catalog, records: &Records, most: usize, budget: Budget) {
        let mut shapes = std::mem::take(&mut self.shapes);
        shapes.retain(|shape| {
            catalog.get(*shape).is_some_and(|known| self.positions(known).is_some())
        });
        shapes.sort_unstable();
        shapes.dedup();
        let from = std::mem::replace(&mut self.frontier, Serial::MAX);
        // Finding its place in very many shapes must not use up the whole turn.
        let least = 1 + shapes.len().min(most) / 2;
        for (filed, (serial, slot)) in catalog.in_order(shapes.iter().copied(), from).enumerate() {
            if filed >= most || filed >= least && budget.is_spent() {
                self.frontier = serial;
                break;
            }
            let record = &records[slot];
            let known_shape = &catalog[record.shape];
            if let Some(positions) = self.positions(known_shape) {
                let key = self.index.key_of(positions, &known_shape.shape, &record.body);
                self.index.insert(key, slot, &known_shape.shape, records);
                self.entries += 1;
            }
        }
        self.shapes = shapes;
    }
}
