//! The rules that a client has learnt. They never change, so none is asked for twice.

use std::sync::{Arc, PoisonError, RwLock};

use hashbrown::HashMap;
use space_core::routing::Rule;
use space_core::shape::Name;

use super::line::Line;

#[derive(Debug, Default)]
pub(crate) struct Rules {
    known: RwLock<HashMap<Name, Arc<Rule>>>,
    pub line: Line,
}

impl Rules {
    pub fn get(&self, type_name: &str) -> Option<Arc<Rule>> {
        self.known.read().unwrap_or_else(PoisonError::into_inner).get(type_name).cloned()
    }

    pub fn learn(&self, type_name: Name, rule: Rule) {
        self.known.write().unwrap_or_else(PoisonError::into_inner).insert(type_name, rule.into());
    }

    /// For when another space has taken the place of the old.
    pub fn forget(&self) {
        self.known.write().unwrap_or_else(PoisonError::into_inner).clear();
    }
}
