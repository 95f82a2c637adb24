//! Entries in the order of one field's values, from which a range's earliest comes without a scan.
//!
//! It is a B+ tree in which each branch knows the earliest entry below it.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;

use space_core::ids::Serial;
use space_core::interval::Rank;

use super::record::Slot;
use super::shelves::Shelf;
use crate::engine::cost::{count_look, spend};

const FANOUT: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The hash of the fields that are matched exactly.
    pub key: u64,
    pub shelf: Shelf,
    pub rank: Rank,
    pub serial: Serial,
}

/// Nodes go when they are empty, and are not merged before.
#[derive(Debug)]
pub enum Ranked {
    Leaf(Vec<(Place, Slot)>),
    Branch(Vec<Child>),
}

#[derive(Debug)]
pub struct Child {
    /// Nothing in the children before it is as great.
    start: Place,
    earliest: Serial,
    len: usize,
    node: Ranked,
}

impl Child {
    fn new(node: Ranked) -> Self {
        let start = match &node {
            Ranked::Leaf(items) => items[0].0.clone(),
            Ranked::Branch(children) => children[0].start.clone(),
        };
        let mut child = Self { start, earliest: Serial::MAX, len: 0, node };
        child.sum_up();
        child
    }

    fn sum_up(&mut self) {
        spend(3);
        let add =
            |(earliest, len): (Serial, usize), (serial, more)| (earliest.min(serial), len + more);
        (self.earliest, self.len) = match &self.node {
            Ranked::Leaf(items) => {
                items.iter().map(|(place, _)| (place.serial, 1)).fold((Serial::MAX, 0), add)
            }
            Ranked::Branch(children) => {
                children.iter().map(|child| (child.earliest, child.len)).fold((Serial::MAX, 0), add)
            }
        };
    }
}

fn child_for(children: &[Child], place: &Place) -> usize {
    children[1..].partition_point(|child| child.start <= *place)
}

fn overlapping<'a>(children: &'a [Child], range: &Range<Place>) -> &'a [Child] {
    let rest = &children[child_for(children, &range.start)..];
    &rest[..=child_for(rest, &range.end)]
}

fn inside<'a>(items: &'a [(Place, Slot)], range: &Range<Place>) -> &'a [(Place, Slot)] {
    let rest = &items[items.partition_point(|(place, _)| *place < range.start)..];
    &rest[..rest.partition_point(|(place, _)| *place < range.end)]
}

/// Takes the later half of a list that has become too long.
fn split<T>(list: &mut Vec<T>) -> Option<Vec<T>> {
    let later = (list.len() >= FANOUT).then(|| list.split_off(FANOUT / 2))?;
    list.shrink_to_fit();
    Some(later)
}

impl Default for Ranked {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Ranked {
    /// Frees one node for each item.
    pub fn dismantle(self) -> impl Iterator<Item = ()> {
        let mut nodes = vec![self];
        std::iter::from_fn(move || {
            if let Self::Branch(children) = nodes.pop()? {
                nodes.extend(children.into_iter().map(|child| child.node));
            }
            Some(())
        })
    }

    /// Doing so twice changes nothing.
    pub fn insert(&mut self, place: Place, slot: Slot) {
        if let Some(later) = self.insert_below(place, slot) {
            *self = Self::Branch(vec![Child::new(std::mem::take(self)), Child::new(later)]);
        }
    }

    /// Gives the node's later half if it has been split.
    fn insert_below(&mut self, place: Place, slot: Slot) -> Option<Self> {
        match self {
            Self::Leaf(items) => {
                let position = items.binary_search_by(|(other, _)| other.cmp(&place)).err()?;
                items.insert(position, (place, slot));
                split(items).map(Self::Leaf)
            }
            Self::Branch(children) => {
                let position = child_for(children, &place);
                let later = children[position].node.insert_below(place, slot);
                children[position].sum_up();
                children.insert(position + 1, Child::new(later?));
                split(children).map(Self::Branch)
            }
        }
    }

    pub fn remove(&mut self, place: &Place) {
        match self {
            Self::Leaf(items) => {
                if let Ok(position) = items.binary_search_by(|(other, _)| other.cmp(place)) {
                    items.remove(position);
                    items.shrink_to(4 * items.len().next_power_of_two());
                }
            }
            Self::Branch(children) => {
                let position = child_for(children, place);
                children[position].node.remove(place);
                children[position].sum_up();
                if children[position].len == 0 {
                    children.remove(position);
                }
                if children.is_empty() {
                    *self = Self::default();
                }
            }
        }
    }

    pub fn count(&self, range: &Range<Place>) -> usize {
        match self {
            Self::Leaf(items) => inside(items, range).len(),
            Self::Branch(children) => match overlapping(children, range) {
                [first, whole @ .., last] => {
                    first.node.count(range)
                        + whole.iter().map(|child| child.len).sum::<usize>()
                        + last.node.count(range)
                }
                fewer => fewer.iter().map(|child| child.node.count(range)).sum(),
            },
        }
    }

    /// The entries in a range that were written from `from` on, earliest first.
    pub fn earliest_first(&self, range: Range<Place>, from: Serial) -> EarliestFirst<'_> {
        let mut walk = EarliestFirst { range, from, leads: BinaryHeap::new() };
        walk.open(self);
        walk
    }
}

pub struct EarliestFirst<'a> {
    range: Range<Place>,
    from: Serial,
    leads: BinaryHeap<Lead<'a>>,
}

/// An entry, or a node with nothing earlier than the serial. The earliest is the greatest.
struct Lead<'a>(Serial, Below<'a>);

enum Below<'a> {
    Entry(Slot),
    Node(&'a Ranked),
}

impl<'a> EarliestFirst<'a> {
    fn open(&mut self, mut node: &'a Ranked) {
        loop {
            spend(4);
            match node {
                Ranked::Leaf(items) => {
                    let items = inside(items, &self.range)
                        .iter()
                        .filter(|(place, _)| place.serial >= self.from);
                    return self.leads.extend(
                        items.map(|(place, slot)| Lead(place.serial, Below::Entry(*slot))),
                    );
                }
                Ranked::Branch(children) => match overlapping(children, &self.range) {
                    [only] => node = &only.node,
                    several => {
                        return self.leads.extend(
                            several
                                .iter()
                                .map(|child| Lead(child.earliest, Below::Node(&child.node))),
                        );
                    }
                },
            }
        }
    }
}

impl Iterator for EarliestFirst<'_> {
    type Item = Slot;

    fn next(&mut self) -> Option<Slot> {
        loop {
            count_look();
            match self.leads.pop()?.1 {
                Below::Entry(slot) => return Some(slot),
                Below::Node(node) => self.open(node),
            }
        }
    }
}

impl Ord for Lead<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.cmp(&self.0)
    }
}

impl PartialOrd for Lead<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Lead<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Lead<'_> {}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_scan_while_it_grows_and_empties() {
        crate::seeds::for_each_seed("SPACE_TREES", 5, |seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            let place = |key, serial| Place {
                key,
                shelf: Shelf::EXPIRED,
                rank: Rank::default(),
                serial: Serial(serial),
            };
            let (mut tree, mut plain) = (Ranked::default(), BTreeMap::new());
            for step in 0..24_000 {
                let serial = rng.u64(1..3000);
                let key = serial.wrapping_mul(seed | 1) % 500;
                if step < 6000 && rng.u8(..5) > 0 {
                    tree.insert(place(key, serial), Slot(serial as u32));
                    plain.insert(serial, key);
                } else {
                    tree.remove(&place(key, serial));
                    plain.remove(&serial);
                }
                if step % 100 == 0 {
                    let (keys, from) = (rng.u64(..400)..rng.u64(..600), rng.u64(..1000));
                    let range = place(keys.start, 0)..place(keys.end, 0);
                    let serials = plain
                        .iter()
                        .filter(|(_, key)| keys.contains(*key))
                        .map(|(serial, _)| *serial);
                    assert_eq!(tree.count(&range), serials.clone().count());
                    let found =
                        tree.earliest_first(range, Serial(from)).map(|slot| u64::from(slot.0));
                    assert!(found.eq(serials.filter(|serial| *serial >= from)));
                }
            }
        });
    }
}
