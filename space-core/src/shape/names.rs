//! The names that an entry carries beside its values.

use serde::{Deserialize, Serialize};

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
    /// The field that this program would spread the type by. It is neither sent nor stored.
    #[serde(skip)]
    pub routing: Option<Name>,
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
