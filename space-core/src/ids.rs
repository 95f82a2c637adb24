//! Identifiers.

use serde::{Deserialize, Serialize};

use crate::space_id::SpaceId;

/// One run of a server. Each is greater than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// Numbers a space's entries, registrations and transactions in the order of their making.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Serial(pub u64);

impl Serial {
    /// No serial is less.
    pub const MIN: Self = Self(0);
    /// No serial is greater.
    pub const MAX: Self = Self(u64::MAX);
}

/// Names an entry, a registration or a transaction, and so its lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LeaseId {
    /// When it was made. A crash can lose the count of serials, but not of epochs.
    pub epoch: Epoch,
    /// Which it is.
    pub serial: Serial,
}

/// Chosen at random by a client, and kept through reconnects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClientId(pub [u8; 16]);

/// Numbers one client's calls. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestId(pub u64);

/// The deepest nesting that any server can be set to accept.
pub const MAX_TRANSACTION_DEPTH: usize = 1024;

/// Names one transaction among those of all managers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Level {
    /// Its manager.
    pub manager: SpaceId,
    /// Its lease there.
    pub lease: LeaseId,
}
