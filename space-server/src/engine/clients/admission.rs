//! A client asks to be let in, and is or is not.

use serde::{Deserialize, Serialize};
use space_core::ids::ClientId;
use space_core::wire::{Access, Span};

/// A client that has shown a good token.
#[derive(Clone, Copy, Debug)]
pub struct ConnectRequest {
    pub id: ClientId,
    pub access: Access,
    pub resume: bool,
    /// `None` for a client in this process, which cannot die alone and never reconnects.
    pub retry_window: Option<Span>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// Both are empty for a client that may not know them.
    #[cfg(feature = "cluster")]
    NotLeader {
        members: Vec<String>,
        why: String,
    },
    Forgotten,
    WrongToken,
    /// The client id was first used with the other token.
    OtherToken,
    /// The limit on connections, which has been reached.
    Full(usize),
    Stopping,
}

/// What lasts of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientProfile {
    pub id: ClientId,
    pub access: Access,
    /// `None` for a client in this process, which cannot die alone and never reconnects.
    pub retry_window: Option<Span>,
}
