//! Entries in the order that a template asks for. With groups, only their heads are in it, so that
//! one group's backlog costs the others nothing.

use std::collections::{BTreeMap, btree_map};
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::shape::Shape;

use super::groups::Groups;
use super::priority::Priority;
use super::record::Slot;
use super::shelves::Shelf;
use crate::engine::cost::spend;

/// About what an entry takes on one shelf of a tree whose nodes are half full.
pub const PLACE_BYTES: usize = 2 * (size_of::<Place>() + size_of::<Slot>());

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The hash of the fields that are matched exactly.
    key: u64,
    shelf: Shelf,
    pub priority: Priority,
    pub serial: Serial,
}

/// Where an entry belongs.
pub struct Standing {
    /// The hash of its exact fields. `None` if it cannot match, and can only hold up its group.
    pub key: Option<u64>,
    pub priority: Priority,
    pub group: Option<u64>,
}

#[derive(Debug)]
pub struct Lineup {
    /// A filter's own, or else one with no conditions. They all have the same arrangement.
    templates: Box<[EncodedTemplate]>,
    pub is_filter: bool,
    places: BTreeMap<Place, Slot>,
    groups: Groups,
    bytes: usize,
}

/// The other shelves serve questions that the order has no bearing on.
fn is_looked_at(shelf: &Shelf) -> bool {
    !shelf.is_out_of_reach()
}

impl Lineup {
    /// For all templates with the scope and the arrangement of this one.
    pub fn like(template: &EncodedTemplate) -> Self {
        Self { is_filter: false, ..Self::filter(&[template.without_conditions()]) }
    }

    pub fn filter(templates: &[EncodedTemplate]) -> Self {
        let (places, groups, bytes) = Default::default();
        Self { templates: templates.into(), is_filter: true, places, groups, bytes }
    }

    pub fn templates(&self) -> &[EncodedTemplate] {
        &self.templates
    }

    /// One that has its arrangement.
    #[inline]
    pub fn model(&self) -> &EncodedTemplate {
        &self.templates[0]
    }

    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.groups.bytes()
    }

    pub fn covers(&self, shape: &Shape) -> bool {
        spend(self.templates.len());
        self.templates.iter().any(|template| template.depends_on(shape))
    }

    #[inline]
    pub fn may_match(&self, shape: &Shape, body: &[u8]) -> bool {
        self.templates.iter().any(|template| {
            spend(1);
            template.selector.scope.admits(shape) && template.passes(shape, body)
        })
    }

    /// The entry must be later than all others.
    pub fn insert(&mut self, standing: &Standing, entry: (Serial, Slot), shelves: &[Shelf]) {
        if standing.group.is_none_or(|group| self.groups.join(group, entry)) {
            self.refile(standing, entry, &[], shelves);
        }
    }

    /// Moves an entry between shelves. It is gone if `to` is empty, and its group's new head must then be moved in.
    pub fn reshelve(
        &mut self,
        standing: &Standing,
        entry: (Serial, Slot),
        from: &[Shelf],
        to: &[Shelf],
    ) -> Option<Slot> {
        if standing.group.is_none_or(|group| self.groups.is_head(group, entry.0)) {
            self.refile(standing, entry, from, to);
        }
        self.groups.leave(standing.group.filter(|_| to.is_empty())?, entry)
    }

    fn refile(
        &mut self,
        standing: &Standing,
        (serial, slot): (Serial, Slot),
        from: &[Shelf],
        to: &[Shelf],
    ) {
        let Standing { key: Some(key), priority, .. } = standing else { return };
        let each = PLACE_BYTES + priority.heap_bytes();
        let on = |shelf: &Shelf| {
            spend(4);
            Place { key: *key, shelf: *shelf, priority: priority.clone(), serial }
        };
        for shelf in from.iter().filter(|shelf| is_looked_at(shelf) && !to.contains(shelf)) {
            self.places.remove(&on(shelf));
            self.bytes -= each;
        }
        for shelf in to.iter().filter(|shelf| is_looked_at(shelf) && !from.contains(shelf)) {
            self.places.insert(on(shelf), slot);
            self.bytes += each;
        }
    }

    /// A key's entries on one shelf whose priorities lie between the bounds, in order.
    pub fn between(
        &self,
        key: u64,
        shelf: Shelf,
        (first, last): &(Bound<Priority>, Bound<Priority>),
    ) -> btree_map::Range<'_, Place, Slot> {
        spend(4);
        // No entry has the least or the greatest serial, so those mark the two sides of a priority.
        let place = |bound: &Bound<Priority>, outer, inner, open| {
            let (priority, serial) = match bound {
                Included(priority) => (priority.clone(), outer),
                Excluded(priority) => (priority.clone(), inner),
                Unbounded => (open, outer),
            };
            Place { key, shelf, priority, serial }
        };
        let start = place(first, Serial::MIN, Serial::MAX, Priority::FIRST);
        let end = place(last, Serial::MAX, Serial::MIN, Priority::LAST);
        if start <= end { self.places.range(start..end) } else { btree_map::Range::default() }
    }

    /// Frees a small part of it for each item.
    pub fn dismantle(self) -> impl Iterator<Item = ()> {
        self.places.into_keys().step_by(8).map(drop).chain(self.groups.dismantle())
    }
}
