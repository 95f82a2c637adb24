//! What a manager and its participants say to each other (TX.2).

use std::fmt;

use serde::{Deserialize, Serialize};

use super::span::Span;
use crate::error::Error;
use crate::space_id::SpaceId;
use crate::text::printable;
use crate::transaction::{AbortCause, TransactionId};

/// Who a participant is. It stays the same through the participant's restarts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ParticipantName {
    /// Another space.
    Space(SpaceId),
    /// An application's own resource.
    Own(#[serde(deserialize_with = "checked_name")] Box<str>),
}

impl ParticipantName {
    /// Checks an application's name for its participant.
    pub fn own(name: &str) -> Result<Self, Error> {
        crate::shape_checks::check_name("participant", name).map(|()| Self::Own(name.into()))
    }
}

fn checked_name<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Box<str>, D::Error> {
    let name = Box::<str>::deserialize(deserializer)?;
    crate::shape_checks::check_name("participant", &name).map_err(serde::de::Error::custom)?;
    Ok(name)
}

impl fmt::Display for ParticipantName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Space(id) => write!(f, "space {id}"),
            Self::Own(name) => f.write_str(&printable(name)),
        }
    }
}

/// Changes whenever a participant loses what it knew of its open transactions (TX.2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CrashCount(pub u128);

/// What a manager asks of a participant (TX.2.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Vote.
    Prepare,
    /// Roll forward.
    Commit,
    /// Roll back.
    Abort(AbortCause),
    /// Decide the outcome, as the only participant with anything at stake.
    PrepareAndCommit,
}

/// An order about one transaction. It is repeated until it is answered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Demand {
    /// The transaction.
    pub transaction: TransactionId,
    /// What to do with it.
    pub order: Order,
    /// Whether an earlier copy may have arrived, so that "unknown" does not prove that nothing happened.
    pub is_repeat: bool,
}

/// One top-level transaction has long waited for a lock of another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LongWait {
    pub blocked: TransactionId,
    pub holder: TransactionId,
    /// For how long the partition has known the blocked one.
    pub age: Span,
}
