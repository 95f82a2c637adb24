//! The names that an entry or a template carries beside its values.

use serde::{Deserialize, Serialize};

use crate::keyed::Keyed;
use crate::lists::at_most;

/// The most fields that any server can be set to accept, and the most tags or linked subtypes.
pub const MAX_NAMES: usize = 4096;

/// The name of a type, tag or field.
pub type Name = Box<str>;

/// What entries of one version of one type have in common.
#[derive(Debug, Serialize, Deserialize)]
pub struct Shape {
    /// The type's name.
    pub name: Name,
    /// The tags of all its traits, ascending.
    #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")]
    pub tags: Vec<Name>,
    /// Its fields, in the order of an entry's values.
    #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")]
    pub fields: Vec<FieldName>,
}

/// A field of a [`Shape`].
#[derive(Debug, Serialize, Deserialize)]
pub struct FieldName {
    /// The name that the field is stored under.
    pub name: Name,
    /// Whether the field is only carried, never matched.
    pub payload: bool,
}

impl Shape {
    /// Where the field of this name stands.
    #[inline]
    pub fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| *field.name == *name)
    }
}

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
}

/// A scope, with all subtypes whether a program links them or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family<'a> {
    Any,
    Type(&'a str),
    Tag(&'a str),
}

impl Family<'_> {
    pub fn admits(self, shape: &Shape) -> bool {
        match self {
            Self::Any => true,
            Self::Type(name) => *name == *shape.name,
            Self::Tag(tag) => shape.tags.binary_search_by(|other| (**other).cmp(tag)).is_ok(),
        }
    }
}

impl Scope {
    #[inline]
    pub fn family(&self) -> Family<'_> {
        match self {
            Self::Any => Family::Any,
            Self::Type(name) => Family::Type(name),
            Self::Tag(tag) | Self::Linked(tag, _) => Family::Tag(tag),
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
        }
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
}
