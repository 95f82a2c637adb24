//! The entries of one scope, by the values of one set of fields.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::ops::{Bound, Range};

use space_core::codec::Values;
use space_core::condition::{Condition, EncodedTemplate};
use space_core::ids::Serial;
use space_core::interval::{Interval, Rank};
use space_core::keyed::Keyed;
use space_core::shape::{Name, Scope, Shape};

use super::buckets::{Buckets, OnShelf};
use super::locks::Shelf;
use super::ranked::{Place, Ranked};
use super::record::{Records, Slot};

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
    filing: Filing,
}

#[derive(Debug)]
enum Filing {
    Exact(Buckets),
    /// The last field is matched by a range, and the hash says only whether an entry has it.
    Ranged(Ranked),
}

/// Where an entry belongs in one index.
pub enum Key {
    Exact(u64),
    Ranked(u64, Rank),
}

/// Where some of a template's matches lie.
#[derive(Clone, Copy)]
pub struct Group<'a>(u64, Option<&'a Interval>);

/// The part of a template that one index serves: its exact conditions, and at most one range.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub template: &'a EncodedTemplate,
    range: Option<(&'a str, &'a Condition)>,
}

impl<'a> Route<'a> {
    pub fn exact(template: &'a EncodedTemplate) -> Self {
        Self { template, range: None }
    }

    /// One for each range.
    pub fn ranged(template: &'a EncodedTemplate) -> impl Iterator<Item = Self> {
        let ranges =
            template.named_conditions().filter(|(_, condition)| condition.test.value().is_none());
        ranges.map(move |range| Self { template, range: Some(range) })
    }

    pub fn interval(self) -> Option<&'a Interval> {
        self.range?.1.test.interval()
    }

    pub fn names(self) -> impl Iterator<Item = &'a str> {
        self.conditions().map(|(name, _)| name)
    }

    fn conditions(self) -> impl Iterator<Item = (&'a str, &'a Condition)> + Clone {
        let all = self.template.named_conditions();
        all.filter(|(_, condition)| condition.test.value().is_some()).chain(self.range)
    }
}

impl Key {
    pub fn exact(&self) -> Option<u64> {
        match self {
            Self::Exact(hash) => Some(*hash),
            Self::Ranked(..) => None,
        }
    }
}

impl Group<'_> {
    /// No entry has the least or the greatest serial, so those mark the two sides of a rank.
    fn on(self, shelf: Shelf) -> Range<Place> {
        let lacking = (Bound::Unbounded, Bound::Unbounded);
        let (low, high) = self.1.map_or(lacking, Interval::ranks);
        let place = |bound, outer, inner| {
            let (rank, serial) = match bound {
                Bound::Included(rank) => (rank, outer),
                Bound::Excluded(rank) => (rank, inner),
                Bound::Unbounded => (Rank::default(), outer),
            };
            Place { group: self.0, shelf, rank, serial }
        };
        place(low, Serial::MIN, Serial::MAX)..place(high, Serial::MAX, Serial::MIN)
    }
}

impl Index {
    pub fn new(route: Route<'_>) -> Self {
        Self {
            scope: route.template.selector.scope.clone(),
            fields: route.names().map(Name::from).collect(),
            gaps: Vec::new(),
            hasher: RandomState::new(),
            filing: match route.range {
                None => Filing::Exact(Buckets::default()),
                Some(_) => Filing::Ranged(Ranked::default()),
            },
        }
    }

    fn is_ranged(&self) -> bool {
        matches!(self.filing, Filing::Ranged(_))
    }

    /// Whether this has the fields of the route, which is taken to have its scope.
    pub fn serves(&self, route: Route<'_>) -> bool {
        self.is_ranged() == route.range.is_some()
            && route.names().eq(self.fields.iter().map(|name| &**name))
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

    pub fn key_of(&self, positions: &Positions, body: &[u8]) -> Key {
        let value = |position: &Option<usize>| Values(body).nth((*position)?);
        match positions.split_last().filter(|_| self.is_ranged()) {
            None => Key::Exact(self.hash(positions.iter().map(value))),
            Some((last, exact)) => {
                let presence = value(last).map(|_| &[][..]);
                Key::Ranked(
                    self.hash(exact.iter().map(value).chain([presence])),
                    value(last).map(Rank::of).unwrap_or_default(),
                )
            }
        }
    }

    fn hash<'a>(&self, values: impl Iterator<Item = Option<&'a [u8]>>) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        // Encoded values delimit themselves.
        values.for_each(|value| hasher.write(value.unwrap_or(ABSENT)));
        hasher.finish()
    }

    /// Files an entry. Doing so twice changes nothing, so a build may overlap with other changes.
    pub fn insert(&mut self, key: Key, slot: Slot, records: &Records) {
        match (&mut self.filing, &key) {
            (Filing::Exact(buckets), Key::Exact(hash)) => buckets.insert(*hash, slot, records),
            _ => self.reshelve(key, records[slot].serial, slot, &[], &records[slot].shelves()),
        }
    }

    pub fn reshelve(&mut self, key: Key, serial: Serial, slot: Slot, from: &[Shelf], to: &[Shelf]) {
        match (&mut self.filing, key) {
            (Filing::Exact(buckets), Key::Exact(hash)) => {
                buckets.reshelve(hash, serial, slot, from, to)
            }
            (Filing::Ranged(tree), Key::Ranked(group, rank)) => {
                let on = |shelf: &Shelf| Place { group, shelf: *shelf, rank: rank.clone(), serial };
                from.iter().for_each(|shelf| tree.remove(&on(shelf)));
                to.iter().for_each(|shelf| tree.insert(on(shelf), slot));
            }
            _ => unreachable!("a key is used in the index that made it"),
        }
    }

    pub fn remove(&mut self, key: Key, serial: Serial, slot: Slot, shelves: &[Shelf]) {
        match (&mut self.filing, &key) {
            (Filing::Exact(buckets), Key::Exact(hash)) => {
                buckets.remove(*hash, serial, slot, shelves)
            }
            _ => self.reshelve(key, serial, slot, shelves, &[]),
        }
    }

    /// The groups that hold the template's matches.
    pub fn groups<'a>(&'a self, route: Route<'a>) -> impl Iterator<Item = Group<'a>> + 'a {
        self.gaps.iter().filter_map(move |gaps| {
            let conditions = route.conditions().map(|(_, condition)| condition).zip(gaps);
            if conditions.clone().any(|(condition, absent)| *absent && !condition.or_absent) {
                return None;
            }
            let values = conditions.map(|(condition, absent)| {
                (!absent).then(|| condition.test.value().unwrap_or_default())
            });
            Some(Group(self.hash(values), route.interval().filter(|_| gaps.last() == Some(&false))))
        })
    }

    /// The bucket of the route's first group, if it is one of very many.
    pub fn cold_bucket(&self, route: Route<'_>) -> Option<(&Buckets, u64)> {
        match &self.filing {
            Filing::Exact(buckets) if buckets.are_many() => {
                Some((buckets, self.groups(route).next()?.0))
            }
            _ => None,
        }
    }

    /// A group's entries on one shelf that were written from `from` on, earliest first.
    #[inline]
    pub fn shelf<'a>(
        &'a self,
        group: Group<'_>,
        shelf: Shelf,
        from: Serial,
        records: &Records,
    ) -> OnShelf<'a> {
        match &self.filing {
            Filing::Exact(buckets) => buckets.shelf(group.0, shelf, from, records),
            Filing::Ranged(tree) => {
                OnShelf::Ranked(Box::new(tree.earliest_first(group.on(shelf), from)))
            }
        }
    }

    pub fn count(&self, group: Group<'_>, shelf: Shelf, records: &Records) -> usize {
        match &self.filing {
            Filing::Exact(buckets) => buckets.count(group.0, shelf, records),
            Filing::Ranged(tree) => tree.count(&group.on(shelf)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexKey(pub(super) usize);
