//! Where clients are to send each entry: the types' rules, and this server's part of a partitioned space.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use space_core::ids::Serial;
use space_core::routing::{PartitionIndex, PartitionMap, Rule};
use space_core::shape::Name;
use space_core::wire::Secret;

/// Each partition gives out serials from a block of its own, so that folders can be merged again.
pub const SERIAL_BLOCK: u64 = 1 << 48;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub map: Arc<PartitionMap>,
    pub own: PartitionIndex,
    /// What the partitions show each other. It is never rotated, so that a rotation cannot part them.
    pub token: Secret<String>,
}

impl Layout {
    /// Where its block begins, if no serial from `unused` on is in use.
    pub fn first_serial(&self, unused: Serial) -> Serial {
        Serial((unused.0 / SERIAL_BLOCK + 1 + u64::from(self.own.0)) * SERIAL_BLOCK)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Placement {
    /// `None` on a sole server, which keeps rules only for a later split.
    pub layout: Option<Layout>,
    /// Home has all of them, and any other partition those that it has asked for.
    pub rules: BTreeMap<Name, Rule>,
}
