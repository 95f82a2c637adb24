//! How a transaction across spaces is decided, as applications see it.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::lists::at_most;
use crate::text::printable;
use crate::transaction::TransactionId;

/// The most participants that any server can be set to accept in one transaction.
pub const MAX_PARTICIPANTS: usize = 4096;

/// A participant's answer to its manager (TX.2.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Vote {
    /// It has stored all that it needs to commit or abort, whichever it is told, even after a crash.
    Prepared,
    /// It has nothing to commit, and need not hear the outcome.
    NotChanged,
    /// It has rolled back, so the transaction must abort.
    Aborted,
    /// It has rolled forward.
    Committed,
    /// It has no record of the transaction.
    Unknown,
}

/// A transaction that waits for word from elsewhere.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InDoubt {
    /// The transaction.
    pub id: TransactionId,
    /// What it waits for.
    pub doubt: Doubt,
    /// For how long, or since the server started if that is less.
    pub age: Duration,
}

impl InDoubt {
    #[doc(hidden)]
    pub fn new(id: TransactionId, doubt: Doubt, age: Duration) -> Self {
        Self { id, doubt, age }
    }
}

/// What a transaction waits for. Participants are named as in messages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Doubt {
    /// This space has voted to commit, and keeps its locks until the manager says the outcome.
    Prepared,
    /// This space has left the outcome to its only participant, which has not answered.
    HandedOver(String),
    /// This space has decided to commit, and these participants have not confirmed that they did.
    Unconfirmed(#[serde(deserialize_with = "at_most::<MAX_PARTICIPANTS, _, _>")] Vec<String>),
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prepared => f.write_str("prepared; waits for its manager"),
            Self::HandedOver(name) => {
                write!(f, "handed over; waits for the outcome from {}", printable(name))
            }
            Self::Unconfirmed(names) => {
                write!(f, "committed; not confirmed by {}", printable(&names.join(", ")))
            }
        }
    }
}

/// The outcome that an operator forces on a transaction in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// Roll it forward.
    Commit,
    /// Roll it back.
    Abort,
}
