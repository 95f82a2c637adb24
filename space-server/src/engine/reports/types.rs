//! The types that a space has seen.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use space_core::shape::Shape;

use super::reporter::{Reporter, seconds};
use crate::engine::cost::spend;
use crate::engine::store::{Kind, Kinds};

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
                for known_shape in versions {
                    report.entries += known_shape.members.len();
                    report.absorb(&known_shape.shape, &known_shape.kinds);
                }
                let oldest =
                    versions.iter().filter_map(|known_shape| known_shape.members.first_key()).min();
                TypeReport {
                    oldest_seconds: oldest
                        .map(|serial| seconds(self.ages.age_of(serial, self.now))),
                    ..report
                }
            },
        );
        types.collect()
    }
}
