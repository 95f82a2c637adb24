//! What the store keeps of one entry.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};
use space_core::codec::Body;
use space_core::ids::{Epoch, Serial};

use super::locks::{Hold, Locks};
use super::shelves::{Shelf, Shelves};
use crate::engine::collections::Pages;
use crate::engine::cost::count_look;
use crate::engine::time::Time;

/// Charged for each entry beside its values: its record, its lease, and its place in line.
const ENTRY_OVERHEAD: usize = 192;

/// What an entry with this many bytes of values counts as toward `memory_bytes`.
pub fn charge_for(value_bytes: usize) -> usize {
    value_bytes + ENTRY_OVERHEAD
}

/// Where a record is kept. It is used again once the entry is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub(super) u32);

impl Slot {
    pub const MIN: Self = Self(0);
}

/// Where a shape is kept in the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShapeKey(pub(super) u32);

#[derive(Debug)]
pub struct Record {
    /// Also its place in line.
    pub serial: Serial,
    pub epoch: Epoch,
    pub deadline: Time,
    pub(super) body: Body,
    pub shape: ShapeKey,

    /// `None` rather than empty.
    pub(super) locks: Option<Box<Locks>>,
}

impl Record {
    pub fn locks(&self) -> Option<&Locks> {
        self.locks.as_deref()
    }

    pub fn hold(&self) -> Option<Hold> {
        self.locks()?.hold
    }

    pub fn due(&self) -> Option<Time> {
        self.locks()?.due
    }

    pub fn is_stored(&self) -> bool {
        self.locks().is_none_or(|locks| locks.writer.is_none() || locks.is_write_stored)
    }

    /// What it counts as toward `memory_bytes`.
    pub fn charge(&self) -> usize {
        charge_for(self.body.len())
    }

    pub fn value_bytes(&self) -> usize {
        self.body.len()
    }

    pub(super) fn shelves(&self) -> Shelves {
        Shelf::of(self.locks())
    }
}

/// What only some entries have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    /// Until then it is out of sight.
    pub due: Option<Time>,
    /// How often a worker has started on it.
    pub attempts: u32,
}

#[derive(Debug, Default)]
pub struct Records(pub(super) Pages<Record>);

impl Index<Slot> for Records {
    type Output = Record;

    fn index(&self, slot: Slot) -> &Record {
        count_look();
        &self.0[slot.0]
    }
}

impl IndexMut<Slot> for Records {
    fn index_mut(&mut self, slot: Slot) -> &mut Record {
        &mut self.0[slot.0]
    }
}
