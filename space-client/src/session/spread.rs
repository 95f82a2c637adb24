//! What a server has said about partitions.

use std::sync::Arc;

use space_core::routing::{PartitionIndex, PartitionMap};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Spread {
    /// No server has answered, or its map is on its way.
    #[default]
    Unknown,
    Sole,
    Partition(Arc<PartitionMap>, PartitionIndex),
}
