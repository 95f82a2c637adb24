//! Some entries on their shelves, each shelf in the order of writing.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use space_core::ids::Serial;

use super::ranked::EarliestFirst;
use super::record::Slot;
use super::shelves::Shelf;
use crate::engine::collections::{Items, RisingMap};

/// About what an entry takes on one shelf, and what a shelf takes beside its entries.
const PLACE_BYTES: usize = 20;
const SHELF_BYTES: usize = 160;

/// Room for this many shelves of transactions is kept when they have gone.
const KEPT_SHELVES: usize = 7;

type InOrder = RisingMap<Serial, Slot>;

#[derive(Debug, Default)]
pub struct Queue {
    /// The few shelves that belong to no transaction, and hold most entries.
    common: Vec<(Shelf, InOrder)>,
    owned: HashMap<Shelf, Owned>,
    places: usize,
}

/// Most transactions hold one entry, which then needs no allocation.
#[derive(Debug)]
enum Owned {
    One(Serial, Slot),
    Many(InOrder),
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.places == 0
    }

    pub fn bytes(&self) -> usize {
        self.places * PLACE_BYTES + (1 + self.common.len() + self.owned.len()) * SHELF_BYTES
    }

    fn common(&self, shelf: Shelf) -> Option<&InOrder> {
        self.common.iter().find(|(other, _)| *other == shelf).map(|(_, in_order)| in_order)
    }

    #[inline]
    fn common_mut(&mut self, shelf: Shelf) -> &mut InOrder {
        let position = self.common.iter().position(|(other, _)| *other == shelf);
        let position = position.unwrap_or_else(|| self.add_common(shelf));
        &mut self.common[position].1
    }

    #[cold]
    fn add_common(&mut self, shelf: Shelf) -> usize {
        self.common.reserve_exact(1);
        self.common.push((shelf, InOrder::default()));
        self.common.len() - 1
    }

    /// Whether an entry that would be on these shelves is here.
    pub fn contains(&self, serial: Serial, shelves: &[Shelf]) -> bool {
        let first = shelves.first().and_then(|shelf| self.common(*shelf));
        first.is_some_and(|in_order| in_order.get(serial).is_some())
    }

    /// Moves an entry between shelves. It is new if `from` is empty, and gone if `to` is.
    #[inline]
    pub fn reshelve(&mut self, serial: Serial, slot: Slot, from: &[Shelf], to: &[Shelf]) {
        for shelf in from {
            if !to.iter().any(|other| other == shelf) {
                self.remove(serial, *shelf);
            }
        }
        for shelf in to {
            if !from.iter().any(|other| other == shelf) {
                self.add(serial, slot, *shelf);
            }
        }
        self.places = self.places + to.len() - from.len();
    }

    fn add(&mut self, serial: Serial, slot: Slot, shelf: Shelf) {
        if !shelf.is_owned() {
            return self.common_mut(shelf).insert(serial, slot);
        }
        match self.owned.entry(shelf).or_insert(Owned::One(serial, slot)) {
            Owned::Many(in_order) => in_order.insert(serial, slot),
            owned @ &mut Owned::One(first, its_slot) if first != serial => {
                let mut in_order = InOrder::default();
                in_order.insert(first, its_slot);
                in_order.insert(serial, slot);
                *owned = Owned::Many(in_order);
            }
            Owned::One(..) => {}
        }
    }

    fn remove(&mut self, serial: Serial, shelf: Shelf) {
        if !shelf.is_owned() {
            self.common_mut(shelf).remove(serial);
        } else if let Entry::Occupied(mut owned) = self.owned.entry(shelf) {
            match owned.get_mut() {
                Owned::Many(in_order) if in_order.len() > 1 => drop(in_order.remove(serial)),
                _ => drop(owned.remove()),
            }
            if self.owned.capacity() > KEPT_SHELVES.max(8 * self.owned.len()) {
                self.owned.shrink_to(2 * self.owned.len());
            }
        }
    }

    pub fn count(&self, shelf: Shelf) -> usize {
        match shelf.is_owned().then(|| self.owned.get(&shelf)) {
            None => self.common(shelf).map_or(0, InOrder::len),
            Some(None) => 0,
            Some(Some(Owned::One(..))) => 1,
            Some(Some(Owned::Many(in_order))) => in_order.len(),
        }
    }

    /// The entries on one shelf that were written from `from` on, earliest first.
    #[inline]
    pub fn shelf(&self, shelf: Shelf, from: Serial) -> OnShelf<'_> {
        let in_order = match shelf.is_owned().then(|| self.owned.get(&shelf)) {
            None => self.common(shelf),
            Some(Some(Owned::One(serial, slot))) => {
                return OnShelf::One((*serial >= from).then_some(*slot));
            }
            Some(Some(Owned::Many(in_order))) => Some(in_order),
            Some(None) => None,
        };
        in_order.map_or(OnShelf::One(None), |in_order| OnShelf::Many(in_order.from(from)))
    }
}

pub enum OnShelf<'a> {
    One(Option<Slot>),
    Many(Items<'a, Serial, Slot>),
    Ranked(Box<EarliestFirst<'a>>),
}

impl Iterator for OnShelf<'_> {
    type Item = Slot;

    fn next(&mut self) -> Option<Slot> {
        match self {
            Self::One(slot) => slot.take(),
            Self::Many(slots) => slots.next().map(|(_, slot)| *slot),
            Self::Ranked(slots) => slots.next(),
        }
    }
}
