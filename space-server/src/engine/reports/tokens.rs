//! The named tokens.

use serde::{Deserialize, Serialize};
use space_core::wire::Span;

use crate::engine::clients::StoredToken;
use crate::engine::cost::spend;

#[derive(Debug, Serialize, Deserialize)]
pub struct TokenReport {
    pub name: String,
    pub allow: Vec<String>,
    /// Counted from 1970.
    pub created: Span,
}

impl TokenReport {
    pub fn of(StoredToken { definition, created, .. }: &StoredToken) -> Self {
        spend(definition.rights.len());
        let allow = definition.rights.iter().map(ToString::to_string).collect();
        Self { name: definition.name.clone(), allow, created: *created }
    }
}
