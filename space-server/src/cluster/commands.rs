//! What an operator can ask of a member, as it crosses the wire.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use space_core::wire::Secret;

use super::status::Status;
use crate::engine::clients::Tokens;
use crate::journal::raft::{Address, MemberId, MemberIdentity};

/// How long a change may take before its outcome is called unknown.
pub const CHANGE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
pub struct OperatorRequest {
    pub(super) token: Secret<String>,
    pub(super) command: Command,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Command {
    Status,
    Add(Address),
    Remove(MemberId),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Status(Status),
    /// What the new member's folder needs.
    Added {
        identity: MemberIdentity,
        key: Secret<Vec<u8>>,
        tokens: Tokens,
    },
    Removed,
    Refused(String),
}
