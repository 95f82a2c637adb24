//! The names that a template carries beside its values.

use serde::{Deserialize, Serialize};

use super::names::{Family, MAX_NAMES, Name, Shape};
use super::patterns::Patterns;
use super::restriction::Restriction;
use crate::keyed::Keyed;
use crate::lists::at_most;

/// Which entries a template can match, whatever their values.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Scope {
    /// All entries.
    Any,
    /// Entries of this type.
    Type(Name),
    /// Entries with this tag.
    Tag(Name),
    /// Entries with this tag whose type is one of these, ascending: those that a program links.
    Linked(Name, #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")] Vec<Name>),
    /// Those of a wider scope that a named token may see.
    Restricted(Box<Restriction>),
}

impl Scope {
    #[inline]
    pub fn family(&self) -> Family<'_> {
        match self {
            Self::Any => Family::Any,
            Self::Type(name) => Family::Type(name),
            Self::Tag(tag) | Self::Linked(tag, _) => Family::Tag(tag),
            Self::Restricted(restriction) => restriction.family(),
        }
    }

    /// Whether entries of this shape are in scope.
    pub fn admits(&self, shape: &Shape) -> bool {
        let tagged = |tag| shape.tags.binary_search(tag).is_ok();
        match self {
            Self::Any => true,
            Self::Type(name) => *name == shape.name,
            Self::Tag(tag) => tagged(tag),
            Self::Linked(tag, types) => tagged(tag) && types.binary_search(&shape.name).is_ok(),
            Self::Restricted(restriction) => restriction.admits(shape),
        }
    }

    /// Whether an entry is out of scope although its shape is in.
    #[inline]
    pub fn hides(&self, shape: &Shape, body: &[u8]) -> bool {
        matches!(self, Self::Restricted(restriction) if restriction.hides(shape, body))
    }

    /// The types that a group is made of, unless those are all of the family.
    #[inline]
    pub fn grouped_types(&self) -> Option<&Patterns> {
        if let Self::Restricted(restriction) = self { restriction.grouped.as_ref() } else { None }
    }
}

/// A scope, and the fields that a template's conditions refer to by position.
#[derive(Debug, Serialize, Deserialize)]
pub struct Selector {
    /// Which entries are candidates.
    pub scope: Keyed<Scope>,
    /// Field names, ascending.
    #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")]
    pub fields: Vec<Name>,
    /// As in a `Shape`.
    #[serde(skip)]
    pub routing: Option<Name>,
}
