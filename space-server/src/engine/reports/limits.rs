//! The limits that a client can check an entry against before it sends it.

use serde::{Deserialize, Serialize};
use space_core::codec::MAX_DEPTH;
use space_core::shape::MAX_NAMES;
use space_core::wire::{MAX_ENTRY_BYTES, Span};

use crate::limits::Limits;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct EntryLimits {
    pub entry_bytes: usize,
    pub fields: usize,
    pub value_depth: usize,
    pub types: usize,
    pub memory_bytes: usize,
    pub lease: Span,
}

impl EntryLimits {
    pub fn of(
        &Limits { entry_bytes, fields, value_depth, types, memory_bytes, lease, .. }: &Limits,
    ) -> Self {
        Self { entry_bytes, fields, value_depth, types, memory_bytes, lease: lease.into() }
    }
}

/// The most that any server allows.
impl Default for EntryLimits {
    fn default() -> Self {
        Self {
            entry_bytes: MAX_ENTRY_BYTES,
            fields: MAX_NAMES,
            value_depth: MAX_DEPTH,
            types: usize::MAX,
            memory_bytes: usize::MAX,
            lease: Span::FOREVER,
        }
    }
}
