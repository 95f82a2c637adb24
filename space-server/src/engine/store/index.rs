//! The entries of one scope by the values of one set of fields, or the matches of one call's templates.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::ops::{Bound, Range};

use space_core::codec::{Body, NULL, Values};
use space_core::condition::{Condition, Conditions, EncodedTemplate};
use space_core::ids::Serial;
use space_core::interval::{Interval, Rank};
use space_core::keyed::Keyed;
use space_core::shape::{Name, Scope, Shape};
use space_core::times::TimeScale;

use super::buckets::{Buckets, KEY_BYTES};
use super::lineup::{Lineup, PLACE_BYTES, Standing};
use super::priority::Priority;
use super::queue::{OnShelf, Queue};
use super::ranked::{Place, Ranked};
use super::record::{Records, Slot};
use super::shelves::Shelf;
use crate::engine::cost::{spend, spend_on_bytes};

/// Stands for a field that an entry lacks. No value starts with this byte.
const ABSENT: &[u8] = &[0xff];
/// About what an entry takes on one shelf of a tree whose nodes are half full.
const RANKED_BYTES: usize = 112;

/// Where each indexed field stands in one shape. For a lineup, the ordered and the grouped one follow.
pub type Positions = Box<[Option<usize>]>;

/// Keys are 64-bit keyed hashes of the values, and are taken as equal when the hashes are. Lookups
/// still test what they return; a collision, at odds of 2^-64 a pair, could only inflate a count.
#[derive(Debug)]
pub struct Index {
    pub scope: Keyed<Scope>,
    pub fields: Vec<Name>,
    /// Set if the last field is in the order of times.
    scale: Option<TimeScale>,
    /// Each set of indexed fields that some shape lacks. Mostly only the empty set.
    gaps: Vec<Box<[bool]>>,
    hasher: RandomState,
    filing: Filing,
}

#[derive(Debug)]
enum Filing {
    Exact(Buckets),
    /// The last field is matched by a range, and the hash says only whether an entry has it. With its bytes.
    Ranged(Ranked, usize),
    /// A filter has no fields, and holds only what matches one of its templates. It is small and
    /// serves any templates, but only these.
    Filtered(Box<[EncodedTemplate]>, Queue),
    /// An index or a filter for templates with an order or groups.
    Arranged(Box<Lineup>),
}

/// Where an entry belongs in one index.
pub enum Key {
    Exact(u64),
    Ranked(u64, Rank),
    Arranged(Standing),
}

/// Where some of a template's matches lie.
#[derive(Clone, Copy)]
pub struct Stretch<'a>(u64, Option<&'a Interval>);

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

    /// About what each entry would take in its index.
    pub fn bytes_for_each(self) -> usize {
        match self.range {
            Some(_) => RANKED_BYTES,
            None if self.template.arrangement.is_plain() => KEY_BYTES,
            None => PLACE_BYTES,
        }
    }

    /// One for each range, unless the template asks for another order than that of writing.
    pub fn ranged(template: &'a EncodedTemplate) -> impl Iterator<Item = Self> {
        let ranges =
            template.named_conditions().filter(|(_, condition)| condition.test.value().is_none());
        ranges
            .filter(|_| template.arrangement.is_plain())
            .map(move |range| Self { template, range: Some(range) })
    }

    /// The field, if the template asks for one value and nothing else.
    #[inline]
    pub fn sole_field(self) -> Option<u16> {
        match &self.template.conditions {
            Conditions::One(only) if only.test.value().is_some() => {
                self.template.arrangement.is_plain().then_some(only.field)
            }
            _ => None,
        }
    }

    pub fn interval(self) -> Option<&'a Interval> {
        self.range?.1.test.interval()
    }

    pub fn scale(self) -> Option<TimeScale> {
        self.range?.1.test.scale()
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
            Self::Ranked(..) | Self::Arranged(_) => None,
        }
    }
}

impl Stretch<'_> {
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
            Place { key: self.0, shelf, rank, serial }
        };
        place(low, Serial::MIN, Serial::MAX)..place(high, Serial::MAX, Serial::MIN)
    }
}

fn value_at(position: Option<usize>, body: &[u8]) -> Option<&[u8]> {
    Values(body).nth(position?).inspect(|value| spend_on_bytes(value.len()))
}

impl Index {
    pub fn new(route: Route<'_>) -> Self {
        Self {
            scope: route.template.selector.scope.clone(),
            fields: route.names().map(Name::from).collect(),
            scale: route.scale(),
            gaps: Vec::new(),
            hasher: RandomState::new(),
            filing: match route.range {
                None if route.template.arrangement.is_plain() => Filing::Exact(Buckets::default()),
                None => Filing::Arranged(Box::new(Lineup::like(route.template))),
                Some(_) => Filing::Ranged(Ranked::default(), 0),
            },
        }
    }

    /// There must be a template.
    pub fn filter(templates: &[EncodedTemplate]) -> Self {
        Self {
            scope: templates[0].selector.scope.clone(),
            fields: Vec::new(),
            scale: None,
            gaps: vec![Box::default()],
            hasher: RandomState::new(),
            filing: match templates[0].arrangement.is_plain() {
                true => Filing::Filtered(templates.into(), Queue::default()),
                false => Filing::Arranged(Box::new(Lineup::filter(templates))),
            },
        }
    }

    fn is_ranged(&self) -> bool {
        matches!(self.filing, Filing::Ranged(..))
    }

    #[inline]
    pub fn lineup(&self) -> Option<&Lineup> {
        if let Filing::Arranged(lineup) = &self.filing { Some(lineup) } else { None }
    }

    /// `None` unless it is a filter.
    #[inline]
    pub fn templates(&self) -> Option<&[EncodedTemplate]> {
        match &self.filing {
            Filing::Filtered(templates, _) => Some(templates),
            Filing::Arranged(lineup) if lineup.is_filter => Some(lineup.templates()),
            _ => None,
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        match &self.filing {
            Filing::Exact(buckets) => buckets.bytes(),
            Filing::Ranged(_, bytes) => *bytes,
            Filing::Filtered(_, queue) => queue.bytes(),
            Filing::Arranged(lineup) => lineup.bytes(),
        }
    }

    /// Frees a small part of it for each item.
    pub fn dismantle(self) -> Box<dyn Iterator<Item = ()> + Send> {
        match self.filing {
            Filing::Exact(buckets) => Box::new(buckets.dismantle()),
            Filing::Ranged(tree, _) => Box::new(tree.dismantle()),
            Filing::Filtered(..) => Box::new(std::iter::empty()),
            Filing::Arranged(lineup) => Box::new(lineup.dismantle()),
        }
    }

    /// Whether its fields are some of the template's exact ones.
    pub fn narrows(&self, template: &EncodedTemplate) -> bool {
        matches!(self.filing, Filing::Exact(_))
            && template.arrangement.is_plain()
            && self.conditions(Route::exact(template)).count() == self.fields.len()
    }

    /// The route's conditions on its own fields.
    #[inline]
    fn conditions<'a>(&'a self, route: Route<'a>) -> impl Iterator<Item = &'a Condition> + Clone {
        let mut all = route.conditions();
        self.fields.iter().map_while(move |field| Some(all.find(|(name, _)| *name == &**field)?.1))
    }

    /// Whether this has the fields of the route, which is taken to have its scope.
    pub fn serves(&self, route: Route<'_>) -> bool {
        self.is_ranged() == route.range.is_some()
            && self.scale == route.scale()
            && self.lineup().map_or(route.template.arrangement.is_plain(), |lineup| {
                lineup.model().is_arranged_like(route.template)
            })
            && route.names().eq(self.fields.iter().map(|name| &**name))
    }

    /// Prepares for entries of this shape, unless none of them could ever match.
    pub fn admit(&mut self, shape: &Shape) -> Option<Positions> {
        if let Some(lineup) = self.lineup() {
            let (model, matched) = (lineup.model(), |name| {
                shape.position(name).filter(|at| !shape.fields[*at].payload)
            });
            let arranged = [
                model.order().map(|(name, _)| name),
                model.grouping().map(|grouping| grouping.field),
            ];
            let names = self.fields.iter().map(|name| Some(&**name)).chain(arranged);
            let positions: Positions =
                lineup.covers(shape).then(|| names.map(|name| matched(name?)).collect())?;
            self.note_gaps(&positions[..self.fields.len()]);
            return Some(positions);
        } else if let Some(templates) = self.templates() {
            spend(templates.len());
            return templates
                .iter()
                .any(|template| template.selector.scope.admits(shape))
                .then(Positions::default);
        } else if !self.scope.admits(shape) {
            return None;
        }
        let positions: Positions = self.fields.iter().map(|name| shape.position(name)).collect();
        if positions.iter().flatten().any(|position| shape.fields[*position].payload) {
            return None;
        }
        self.note_gaps(&positions);
        Some(positions)
    }

    fn note_gaps(&mut self, positions: &[Option<usize>]) {
        let gaps = positions.iter().map(Option::is_none).collect();
        if !self.gaps.contains(&gaps) {
            self.gaps.push(gaps);
        }
    }

    pub fn key_of(&self, positions: &Positions, shape: &Shape, body: &Body) -> Key {
        let value = |position: &Option<usize>| value_at(*position, body);
        if let (Some(lineup), [exact @ .., ordered, _]) = (self.lineup(), &positions[..]) {
            let arrangement = lineup.model().arrangement;
            let ordered = arrangement.order.zip(value(ordered));
            return Key::Arranged(Standing {
                key: lineup.may_match(shape, body).then(|| self.hash(exact.iter().map(value))),
                priority: ordered
                    .map_or(Priority::LAST, |((_, order), value)| Priority::of(order, body, value)),
                group: arrangement.group.map(|_| self.group_of(positions, body)),
            });
        }
        match positions.split_last().filter(|_| self.is_ranged()) {
            // No template asks for more values than there are fields.
            ranged if self.scope.hides(shape, body) => {
                let key = self.hash(std::iter::repeat_n(None, positions.len() + 1));
                ranged.map_or(Key::Exact(key), |_| Key::Ranked(key, Rank::default()))
            }
            None => Key::Exact(self.hash(positions.iter().map(value))),
            Some((last, exact)) => {
                let presence = value(last).map(|_| &[][..]);
                Key::Ranked(
                    self.hash(exact.iter().map(value).chain([presence])),
                    value(last).map(|value| Rank::on(self.scale, value)).unwrap_or_default(),
                )
            }
        }
    }

    /// For a lineup. An entry that lacks the field is in the group of those that have `None`.
    pub fn group_of(&self, positions: &Positions, body: &[u8]) -> u64 {
        let value = positions.last().and_then(|position| value_at(*position, body));
        self.hasher.hash_one(value.unwrap_or(NULL))
    }

    fn hash<'a>(&self, values: impl Iterator<Item = Option<&'a [u8]>>) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        // Encoded values delimit themselves.
        values.for_each(|value| hasher.write(value.unwrap_or(ABSENT)));
        hasher.finish()
    }

    pub fn insert(&mut self, key: Key, slot: Slot, shape: &Shape, records: &Records) {
        let record = &records[slot];
        spend(2);
        match (&mut self.filing, &key) {
            (Filing::Exact(buckets), Key::Exact(hash)) => buckets.insert(*hash, slot, records),
            (Filing::Filtered(templates, queue), _) => {
                let is_match = |template: &EncodedTemplate| {
                    spend(1);
                    template.selector.scope.admits(shape) && template.passes(shape, &record.body)
                };
                if templates.iter().any(is_match) {
                    queue.reshelve(record.serial, slot, &[], &record.shelves());
                }
            }
            (Filing::Arranged(lineup), Key::Arranged(standing)) => {
                lineup.insert(standing, (record.serial, slot), &record.shelves())
            }
            _ => drop(self.reshelve(key, record.serial, slot, &[], &record.shelves())),
        }
    }

    /// Moves an entry that has been inserted between shelves. It is gone if `to` is empty.
    /// Gives an entry that has become its group's head through that, and must now be moved in.
    pub fn reshelve(
        &mut self,
        key: Key,
        serial: Serial,
        slot: Slot,
        from: &[Shelf],
        to: &[Shelf],
    ) -> Option<Slot> {
        spend(2);
        match (&mut self.filing, key) {
            (Filing::Exact(buckets), Key::Exact(hash)) => {
                buckets.reshelve(hash, serial, slot, from, to)
            }
            (Filing::Ranged(tree, bytes), Key::Ranked(key, rank)) => {
                let on = |shelf: &Shelf| Place { key, shelf: *shelf, rank: rank.clone(), serial };
                from.iter()
                    .filter(|shelf| !to.contains(shelf))
                    .for_each(|shelf| tree.remove(&on(shelf)));
                to.iter()
                    .filter(|shelf| !from.contains(shelf))
                    .for_each(|shelf| tree.insert(on(shelf), slot));
                let each = RANKED_BYTES + rank.heap_bytes();
                *bytes = *bytes + to.len() * each - from.len() * each;
            }
            (Filing::Filtered(_, queue), _) if queue.contains(serial, from) => {
                queue.reshelve(serial, slot, from, to)
            }
            (Filing::Filtered(..), _) => {}
            (Filing::Arranged(lineup), Key::Arranged(standing)) => {
                return lineup.reshelve(&standing, (serial, slot), from, to);
            }
            _ => unreachable!("a key is used in the index that made it"),
        }
        None
    }

    /// The stretches that hold the template's matches.
    pub fn stretches<'a>(&'a self, route: Route<'a>) -> impl Iterator<Item = Stretch<'a>> + 'a {
        self.gaps.iter().filter_map(move |gaps| {
            let all = &route.template.conditions;
            if !self.is_ranged() && self.fields.len() == all.len() && !gaps.contains(&true) {
                // The commonest case needs no comparing of names.
                return Some(Stretch(self.hash(all.iter().map(|one| one.test.value())), None));
            }
            let conditions = self.conditions(route).zip(gaps);
            if conditions.clone().any(|(condition, absent)| *absent && !condition.or_absent) {
                return None;
            }
            let values = conditions.map(|(condition, absent)| {
                (!absent).then(|| condition.test.value().unwrap_or_default())
            });
            Some(Stretch(
                self.hash(values),
                route.interval().filter(|_| gaps.last() == Some(&false)),
            ))
        })
    }

    /// The hashes under which a lineup has the template's matches.
    pub fn keys<'a>(&'a self, route: Route<'a>) -> impl Iterator<Item = u64> + 'a {
        self.stretches(route).map(|stretch| stretch.0)
    }

    /// False if it surely has no entry for the route, on any shelf.
    #[inline]
    pub fn may_have(&self, route: Route<'_>) -> bool {
        let Filing::Exact(buckets) = &self.filing else { return true };
        self.stretches(route).any(|stretch| buckets.has(stretch.0))
    }

    /// The bucket of the route's first stretch, if it is one of very many.
    pub fn cold_bucket(&self, route: Route<'_>) -> Option<(&Buckets, u64)> {
        match &self.filing {
            Filing::Exact(buckets) if buckets.are_many() => {
                Some((buckets, self.stretches(route).next()?.0))
            }
            _ => None,
        }
    }

    /// A stretch's entries on one shelf that were written from `from` on, earliest first.
    #[inline]
    pub fn shelf<'a>(
        &'a self,
        stretch: Stretch<'_>,
        shelf: Shelf,
        from: Serial,
        records: &Records,
    ) -> OnShelf<'a> {
        match &self.filing {
            Filing::Exact(buckets) => buckets.shelf(stretch.0, shelf, from, records),
            Filing::Filtered(_, queue) => queue.shelf(shelf, from),
            Filing::Arranged(_) => unreachable!("a lineup is not in the order of writing"),
            Filing::Ranged(tree, _) => {
                OnShelf::Ranked(Box::new(tree.earliest_first(stretch.on(shelf), from)))
            }
        }
    }

    pub fn count(&self, stretch: Stretch<'_>, shelf: Shelf, records: &Records) -> usize {
        match &self.filing {
            Filing::Exact(buckets) => buckets.count(stretch.0, shelf, records),
            Filing::Filtered(_, queue) => queue.count(shelf),
            Filing::Arranged(_) => unreachable!("a lineup does not have all matches"),
            Filing::Ranged(tree, _) => tree.count(&stretch.on(shelf)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexKey(pub(super) usize);
