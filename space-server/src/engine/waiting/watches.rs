//! Templates that wait for entries, indexed so that an entry meets only those that it may match.
//!
//! A hash finds those with the entry's exact values, and a tree those whose ranges hold it.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Bound;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use slab::Slab;
use smallvec::SmallVec;
use space_core::RawEntry;
use space_core::codec::Values;
use space_core::condition::{Condition, EncodedTemplate};
use space_core::interval::{Interval, Rank};
use space_core::shape::{Family, Name};
use space_core::times::TimeScale;

use crate::engine::collections::{RangeTree, Ranges};
use crate::engine::cost::{spend, spend_on_bytes};

/// Of a template's ranges, this many are indexed.
const RANGES: usize = 4;

#[cfg(not(test))]
type Hashes = std::hash::RandomState;
/// The hashes shape the trees, and so the work that tests count.
#[cfg(test)]
type Hashes = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WatchKey(usize);

pub type WatchKeys = SmallVec<[WatchKey; 2]>;

/// One template, and all who wait with it.
#[derive(Debug)]
struct Watch<L, M> {
    template: EncodedTemplate,
    /// Hashes of its scope, of what finds its trees, and of all of it.
    scope: u64,
    key: u64,
    whole: u64,
    ranges: Ranges<Rank>,
    members: BTreeSet<(L, M)>,
}

/// The fields that some watches in a scope are found by.
#[derive(Debug)]
struct KeyFields {
    exact: Vec<Name>,
    ranged: Vec<(Name, Option<TimeScale>)>,
    watches: usize,
}

/// Each member `M` is in a lane `L`, and an entry is shown to one lane at a time.
#[derive(Debug)]
pub struct Watches<L, M> {
    watches: Slab<Watch<L, M>>,
    /// The maps have keyed hashes as their keys. A collision only costs a test of the template.
    by_whole: HashMap<u64, WatchKeys>,
    by_scope: HashMap<u64, Vec<KeyFields>>,
    /// Each watch is in the tree of each lane that it has members in, under the least of them.
    trees: HashMap<(u64, L), RangeTree<(M, WatchKey), Rank>>,
    hasher: Hashes,
}

impl<L, M> Default for Watches<L, M> {
    fn default() -> Self {
        let (watches, by_whole, by_scope, trees, hasher) = Default::default();
        Self { watches, by_whole, by_scope, trees, hasher }
    }
}

/// The exact conditions that an entry must have a field to pass. The others cannot be in a key.
fn exact(template: &EncodedTemplate) -> impl Iterator<Item = (&str, &[u8])> {
    let conditions = template.named_conditions().filter(|(_, condition)| !condition.or_absent);
    conditions.filter_map(|(name, condition)| Some((name, condition.test.value()?)))
}

/// A field, and the scale of its range if that is one of times.
type Axis<'a> = (&'a str, Option<TimeScale>);

fn ranged(template: &EncodedTemplate) -> impl Iterator<Item = (Axis<'_>, &Interval)> {
    let conditions = template.named_conditions().filter(|(_, condition)| !condition.or_absent);
    conditions
        .filter_map(|(name, Condition { test, .. })| Some(((name, test.scale()), test.interval()?)))
        .take(RANGES)
}

/// With both ends, even if it leaves them out.
fn ranks(interval: &Interval) -> (Rank, Rank) {
    let rank = |bound| match bound {
        Bound::Included(rank) | Bound::Excluded(rank) => rank,
        Bound::Unbounded => unreachable!("the ranks of a kind of value have two ends"),
    };
    let (first, last) = interval.ranks();
    (rank(first), rank(last))
}

impl KeyFields {
    fn are_those_of(&self, template: &EncodedTemplate) -> bool {
        spend(1);
        exact(template).map(|(name, _)| name).eq(self.exact.iter().map(|name| &**name))
            && ranged(template).map(|(axis, _)| axis).eq(self.axes())
    }

    fn axes(&self) -> impl Iterator<Item = Axis<'_>> {
        self.ranged.iter().map(|(name, scale)| (&**name, *scale))
    }
}

/// `M::default()` must be the least.
impl<L: Ord + Hash + Copy, M: Ord + Copy + Default> Watches<L, M> {
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    pub fn template(&self, watch: WatchKey) -> &EncodedTemplate {
        &self.watches[watch.0].template
    }

    /// The least first. A watch that has gone since it was noted has none.
    pub fn members(&self, watch: WatchKey, lane: L) -> impl Iterator<Item = M> {
        let from_first =
            self.watches.get(watch.0).map(|watch| watch.members.range((lane, M::default())..));
        from_first
            .into_iter()
            .flatten()
            .take_while(move |(other, _)| *other == lane)
            .map(|(_, member)| *member)
    }

    /// Gives each watch once, though templates may repeat.
    pub fn add(&mut self, templates: &[EncodedTemplate], lanes: &[L], member: M) -> WatchKeys {
        let mut keys: WatchKeys =
            templates.iter().map(|template| self.find_or_make(template)).collect();
        keys.sort_unstable();
        keys.dedup();
        for (&watch, &lane) in
            keys.iter().flat_map(|watch| lanes.iter().map(move |lane| (watch, lane)))
        {
            self.change_members(watch, lane, |members| members.insert((lane, member)));
        }
        keys
    }

    pub fn remove(&mut self, watch: WatchKey, lanes: &[L], member: M) {
        for &lane in lanes {
            self.change_members(watch, lane, |members| members.remove(&(lane, member)));
        }
        if !self.watches[watch.0].members.is_empty() {
            return;
        }
        let Watch { template, scope, whole, .. } = self.watches.remove(watch.0);
        if let Entry::Occupied(mut same) = self.by_whole.entry(whole) {
            same.get_mut().retain(|other| *other != watch);
            if same.get().is_empty() {
                same.remove();
            }
        }
        let in_scope = self.by_scope.entry(scope).or_default();
        in_scope.retain_mut(|fields| {
            fields.watches -= usize::from(fields.are_those_of(&template));
            fields.watches > 0
        });
        if in_scope.is_empty() {
            self.by_scope.remove(&scope);
        }
        if self.watches.is_empty() && self.watches.capacity() > 1024 {
            *self = Self::default();
        }
    }

    fn change_members(
        &mut self,
        key: WatchKey,
        lane: L,
        change: impl FnOnce(&mut BTreeSet<(L, M)>) -> bool,
    ) {
        spend(3);
        let before = self.members(key, lane).next();
        change(&mut self.watches[key.0].members);
        let (after, watch) = (self.members(key, lane).next(), &self.watches[key.0]);
        if before != after {
            let tree = self.trees.entry((watch.key, lane)).or_default();
            before.into_iter().for_each(|least| tree.remove(&watch.ranges, (least, key)));
            after
                .into_iter()
                .for_each(|least| tree.insert(watch.ranges.clone(), (least, key), watch.whole));
            if tree.is_empty() {
                self.trees.remove(&(watch.key, lane));
            }
        }
    }

    fn find_or_make(&mut self, template: &EncodedTemplate) -> WatchKey {
        spend(8);
        spend_on_bytes(template.size());
        let scope = self.hasher.hash_one(template.selector.scope.family());
        let key = self.key(scope, exact(template), ranged(template).map(|(axis, _)| axis));
        let whole = match exact(template).count() == template.conditions.len() {
            true => key,
            false => self.hasher.hash_one((key, &template.conditions[..])),
        };
        let same = self.by_whole.entry(whole).or_default();
        if let Some(watch) = same.iter().find(|watch| self.watches[watch.0].template == *template) {
            return *watch;
        }
        let (ranges, members) =
            (ranged(template).map(|(_, interval)| ranks(interval)).collect(), BTreeSet::new());
        let watch = WatchKey(self.watches.insert(Watch {
            template: template.clone(),
            scope,
            key,
            whole,
            ranges,
            members,
        }));
        same.push(watch);
        let in_scope = self.by_scope.entry(scope).or_default();
        match in_scope.iter_mut().find(|fields| fields.are_those_of(template)) {
            Some(fields) => fields.watches += 1,
            None => in_scope.push(KeyFields {
                exact: exact(template).map(|(name, _)| name.into()).collect(),
                ranged: ranged(template).map(|((name, scale), _)| (name.into(), scale)).collect(),
                watches: 1,
            }),
        }
        watch
    }

    /// Works out where the templates that may match an entry are.
    pub fn meet<'a>(&'a self, entry: &'a RawEntry) -> Meeting<'a, L, M> {
        let mut places = SmallVec::new();
        let scopes = [Family::Any, Family::Type(entry.type_name())]
            .into_iter()
            .chain(entry.tags().map(Family::Tag));
        let value = |name: &Name| Values(entry.body()).nth(entry.shape().position(name)?);
        for scope in scopes.map(|scope| self.hasher.hash_one(scope)).inspect(|_| spend(1)) {
            for fields in self.by_scope.get(&scope).into_iter().flatten().inspect(|_| spend(2)) {
                let values =
                    fields.exact.iter().map(|name| (&**name, value(name).unwrap_or_default()));
                let point = fields.ranged.iter().map(|(name, scale)| {
                    value(name).map(|value| Rank::on(*scale, value)).unwrap_or_default()
                });
                places.push((self.key(scope, values, fields.axes()), point.collect()));
            }
        }
        Meeting { watches: self, entry, places }
    }

    fn key<'a>(
        &self,
        scope: u64,
        exact: impl Iterator<Item = (&'a str, &'a [u8])>,
        ranged: impl Iterator<Item = Axis<'a>>,
    ) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write_u64(scope);
        for field @ (_, value) in exact {
            spend_on_bytes(value.len());
            field.hash(&mut hasher);
        }
        ranged.for_each(|axis| axis.hash(&mut hasher));
        hasher.finish()
    }
}

/// An entry, and the watches that it may match.
pub struct Meeting<'a, L, M> {
    watches: &'a Watches<L, M>,
    entry: &'a RawEntry,
    places: SmallVec<[(u64, SmallVec<[Rank; 1]>); 2]>,
}

impl<L: Ord + Hash + Copy, M: Ord + Copy + Default> Meeting<'_, L, M> {
    /// Visits each matching watch that has members in this lane, until `visit` gives false.
    pub fn each(&self, lane: L, mut visit: impl FnMut(WatchKey) -> bool) {
        self.search(lane, &mut None, |watch, bound| {
            if !visit(watch) {
                *bound = Some((M::default(), WatchKey(0)));
            }
        });
    }

    /// The least member in this lane that `choose` gives for any matching watch.
    pub fn least(&self, lane: L, mut choose: impl FnMut(WatchKey) -> Option<M>) -> Option<M> {
        let mut least = None;
        self.search(lane, &mut least, |watch, least| {
            *least = least.iter().copied().chain(choose(watch).map(|member| (member, watch))).min();
        });
        least.map(|(member, _)| member)
    }

    fn search(
        &self,
        lane: L,
        bound: &mut Option<(M, WatchKey)>,
        mut visit: impl FnMut(WatchKey, &mut Option<(M, WatchKey)>),
    ) {
        for (key, point) in &self.places {
            let Some(tree) = self.watches.trees.get(&(*key, lane)) else { continue };
            tree.search(point, bound, &mut |(_, watch), bound| {
                spend(1);
                if self.watches.template(watch).matches(self.entry) {
                    visit(watch, bound);
                }
            });
        }
    }
}

/// What a waiting template counts as, with its names and its bookkeeping.
pub fn template_bytes(template: &EncodedTemplate) -> usize {
    template.size() + template.selector.encoded().len() + 64 * template.conditions.len() + 1024
}
