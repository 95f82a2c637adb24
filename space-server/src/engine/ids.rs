//! The names by which the parts refer to clients and calls.

use serde::{Deserialize, Serialize};
use space_core::ids::RequestId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClientKey(pub u64);

/// Names a call among those of all clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CallKey {
    pub client: ClientKey,
    pub request: RequestId,
}

/// Rises with a call's arrival, so the least is the oldest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WaiterId(pub u64);

impl WaiterId {
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);
}
