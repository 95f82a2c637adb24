//! The types that a space has seen.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::seconds;
use crate::engine::Engine;
use crate::engine::store::kinds::Kind;

/// All versions of one type together. Where they differ, the one last written counts.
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

impl Engine {
    /// By name.
    pub fn types(&mut self) -> Vec<TypeReport> {
        self.store.find_oldest();
        let mut listings: Vec<_> = self.store.listings().collect();
        listings.sort_unstable_by_key(|listing| {
            (&listing.shape.name, std::cmp::Reverse(listing.newest))
        });
        let types =
            listings.chunk_by(|one, other| one.shape.name == other.shape.name).map(|versions| {
                let mut report = TypeReport {
                    name: versions[0].shape.name.to_string(),
                    ..TypeReport::default()
                };
                let mut positions = BTreeMap::new();
                for listing in versions {
                    report.entries += listing.members.len();
                    report.tags.extend(listing.shape.tags.iter().map(ToString::to_string));
                    for (field, kind) in listing.shape.fields.iter().zip(&listing.kinds.fields) {
                        let position = *positions.entry(&field.name).or_insert(report.fields.len());
                        match report.fields.get_mut(position) {
                            None => report.fields.push(FieldReport {
                                name: field.name.to_string(),
                                kind: *kind,
                                payload: field.payload,
                            }),
                            Some(known) if known.kind == Kind::Unknown => known.kind = *kind,
                            Some(_) => {}
                        }
                    }
                    for (path, kind) in &listing.kinds.within {
                        report.within.entry(path.clone()).or_insert(*kind);
                    }
                }
                let oldest = versions
                    .iter()
                    .filter(|listing| !listing.members.is_empty())
                    .map(|listing| listing.oldest)
                    .min();
                TypeReport {
                    oldest_seconds: oldest.map(|serial| seconds(self.age_of(serial))),
                    ..report
                }
            });
        types.collect()
    }
}
