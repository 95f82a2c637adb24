//! Sets of type names, as a token's rights give them.

use serde::{Deserialize, Serialize};

use super::names::{MAX_NAMES, Name};
use crate::lists::at_most;

/// Some whole names, and all that begin in certain ways.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Patterns {
    /// Ascending.
    #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")]
    names: Vec<Name>,
    /// Ascending, and none begins with another.
    #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")]
    prefixes: Vec<Name>,
}

impl Patterns {
    pub fn new(mut names: Vec<Name>, mut prefixes: Vec<Name>) -> Self {
        names.sort_unstable();
        names.dedup();
        prefixes.sort_unstable();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(&**shorter));
        Self { names, prefixes }
    }

    pub fn union(&self, other: &Self) -> Self {
        Self::new(
            [&*self.names, &other.names].concat(),
            [&*self.prefixes, &other.prefixes].concat(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.prefixes.is_empty()
    }

    pub fn admits_all(&self) -> bool {
        self.prefixes.first().is_some_and(|prefix| prefix.is_empty())
    }

    pub fn admits(&self, name: &str) -> bool {
        let earlier = &self.prefixes[..self.prefixes.partition_point(|prefix| **prefix <= *name)];
        earlier.last().is_some_and(|prefix| name.starts_with(&**prefix))
            || self.names.binary_search_by(|other| (**other).cmp(name)).is_ok()
    }
}
