//! The types that openraft is set up with.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use openraft::{AnyError, StorageIOError};
use serde::{Deserialize, Serialize};

use super::patient::PatientRuntime;
use crate::journal::files::Folder;

openraft::declare_raft_types!(
    /// These types, and openraft's that hold them, are a member's storage format.
    pub Types: D = Proposal, R = bool, NodeId = MemberId, Node = Address, SnapshotData = Option<SnapshotFile>,
    AsyncRuntime = PatientRuntime
);

pub type Raft = openraft::Raft<Types>;
pub type Entry = openraft::Entry<Types>;
pub type LogId = openraft::LogId<MemberId>;
pub type Vote = openraft::Vote<MemberId>;
pub type Membership = openraft::Membership<MemberId, Address>;
pub(super) type StorageError = openraft::StorageError<MemberId>;

/// None is ever given out twice.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct MemberId(pub u64);

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where clients and other members reach a member, as `HOST:PORT`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address(pub String);

/// Applying one says whether it was accepted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Proposal {
    /// Begins the leadership of a new engine. A term is not enough, since a leader's engine can restart within one.
    Claim,
    /// Part of a batch, from the leadership whose claim has this index. A leadership numbers its pieces from 0.
    Piece { leadership: u64, number: u64, is_last: bool, bytes: Bytes },
}

/// Roughly what an entry takes in a record or a message.
pub fn entry_bytes(entry: &Entry) -> usize {
    match &entry.payload {
        openraft::EntryPayload::Normal(Proposal::Piece { bytes, .. }) => bytes.len() + 64,
        _ => 64,
    }
}

/// Any of these stops the member.
pub(super) fn storage_error(cause: impl ToString) -> StorageError {
    StorageIOError::write(AnyError::error(cause.to_string())).into()
}

#[derive(Clone)]
pub struct SnapshotFile {
    pub folder: Arc<dyn Folder>,
    pub index: u64,
}
