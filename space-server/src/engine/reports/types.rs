//! The types that a space has seen.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use space_core::Entry;
use space_core::schedule_entry::ScheduleEntry;
use space_core::shape::{DEAD_LETTER, Shape};
use space_core::wire::Verb;

use super::reporter::{Reporter, seconds};
use super::schedules::ScheduleReport;
use crate::engine::cost::{Budget, spend};
use crate::engine::store::{Kind, Kinds, KnownShape, State};

/// All versions of one type together. Where their kinds differ, the one last written counts.
///
/// It has the tags of them all, since a tag too many is harmless and one too few hides an entry.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TypeReport {
    #[serde(rename = "type")]
    pub name: String,
    /// With those that are locked, delayed or uncommitted.
    pub entries: usize,
    pub oldest_seconds: Option<f64>,
    pub tags: BTreeSet<String>,
    pub fields: Vec<FieldReport>,
    pub within: BTreeMap<String, Kind>,
    /// `None` from a server that is too old to say, and for a token that may not read the type.
    #[serde(flatten)]
    pub states: Option<States>,
    /// Only for the type that holds them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub schedules: Vec<ScheduleReport>,
}

/// A type's committed entries, as jobs.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct States {
    pub ready: usize,
    /// With the jobs that are backing off.
    pub delayed: usize,
    /// Taken, and not yet for good.
    pub running: usize,
    /// The dead letters that name the type.
    pub dead: usize,
    /// From its write, or from when it fell due.
    pub oldest_ready_seconds: Option<f64>,
}

impl States {
    pub fn add(&mut self, other: Self) {
        self.ready += other.ready;
        self.delayed += other.delayed;
        self.running += other.running;
        self.dead += other.dead;
        self.oldest_ready_seconds = self
            .oldest_ready_seconds
            .into_iter()
            .chain(other.oldest_ready_seconds)
            .reduce(f64::max);
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FieldReport {
    pub name: String,
    pub kind: Kind,
    pub payload: bool,
}

impl TypeReport {
    /// Adds what is not known yet.
    pub fn absorb(&mut self, shape: &Shape, kinds: &Kinds) {
        self.tags.extend(shape.tags.iter().map(ToString::to_string));
        let positions: BTreeMap<_, _> =
            self.fields.iter().map(|field| field.name.clone()).zip(0..).collect();
        for (field, kind) in shape.fields.iter().zip(&kinds.fields) {
            match positions.get(&*field.name).map(|position: &usize| &mut self.fields[*position]) {
                None => self.fields.push(FieldReport {
                    name: field.name.to_string(),
                    kind: *kind,
                    payload: field.payload,
                }),
                Some(known) if known.kind == Kind::Unknown => known.kind = *kind,
                Some(_) => {}
            }
        }
        for (path, kind) in &kinds.within {
            self.within.entry(path.clone()).or_insert(*kind);
        }
    }
}

impl Reporter<'_> {
    /// By name.
    pub fn types(&self) -> Vec<TypeReport> {
        spend(self.store.known_shapes().map(|known| 64 + 4 * known.shape.fields.len()).sum());
        let search = Budget::new(2 * self.store.pace().step);
        let mut known_shapes: Vec<_> = self.store.known_shapes().collect();
        known_shapes.sort_unstable_by_key(|known_shape| {
            (&known_shape.shape.name, std::cmp::Reverse(known_shape.newest))
        });
        let types = known_shapes.chunk_by(|one, other| one.shape.name == other.shape.name).map(
            |versions| {
                let mut report = TypeReport {
                    name: versions[0].shape.name.to_string(),
                    ..TypeReport::default()
                };
                let mut states = States {
                    dead: self.store.jobs().dead_letters(&report.name),
                    ..States::default()
                };
                for known_shape in versions {
                    states.add(self.states_of(known_shape, search));
                    report.entries += known_shape.members.len();
                    report.absorb(&known_shape.shape, &known_shape.kinds);
                }
                let oldest =
                    versions.iter().filter_map(|known_shape| known_shape.members.oldest()).min();
                TypeReport {
                    oldest_seconds: oldest
                        .map(|serial| seconds(self.ages.age_of(serial, self.now))),
                    states: Some(states),
                    schedules: if report.name == ScheduleEntry::NAME {
                        self.schedules()
                    } else {
                        Vec::new()
                    },
                    ..report
                }
            },
        );
        match self.rights {
            None => types.collect(),
            Some(_) => self.restrict(types.collect()),
        }
    }

    /// How many entries the reader may see.
    pub fn entries(&self) -> usize {
        match self.rights {
            None => self.store.len(),
            Some(_) => self.types().iter().map(|report| report.entries).sum(),
        }
    }

    /// Of a type that can only be written, the fields are left, which values are typed by.
    fn restrict(&self, all: Vec<TypeReport>) -> Vec<TypeReport> {
        let is_read = |report: &TypeReport| {
            report.name != DEAD_LETTER && self.allows(Verb::Read, &report.name)
        };
        let dead: usize = all
            .iter()
            .filter(|report| is_read(report))
            .filter_map(|report| Some(report.states?.dead))
            .sum();
        let restrict = |report: TypeReport| {
            let (is_letters, is_whole) = (report.name == DEAD_LETTER, is_read(&report));
            if is_whole {
                return Some(report);
            }
            let is_listed =
                if is_letters { dead > 0 } else { self.allows(Verb::Write, &report.name) };
            let TypeReport { name, tags, fields, .. } = report;
            let entries = if is_letters { dead } else { 0 };
            is_listed.then(|| TypeReport { name, tags, fields, entries, ..TypeReport::default() })
        };
        all.into_iter().filter_map(restrict).collect()
    }

    fn states_of(&self, known_shape: &KnownShape, search: Budget) -> States {
        let (written, fell_due) = self.store.longest_ready(known_shape, search);
        let ages = written
            .map(|serial| self.ages.age_of(serial, self.now))
            .into_iter()
            .chain(fell_due.map(|due| due.until(self.now)));
        let [ready, delayed, running] = [State::Ready, State::Delayed, State::Running]
            .map(|state| known_shape.members.count(state));
        States { ready, delayed, running, dead: 0, oldest_ready_seconds: ages.max().map(seconds) }
    }
}
