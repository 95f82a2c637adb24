//! How a transaction has ended.

use serde::{Deserialize, Serialize};
use space_core::{AbortCause, TransactionError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// A top-level transaction's work is real.
    Committed,
    /// The outcome was left to a participant, which no longer knows it.
    Unknowable,
    /// A child's work has passed to its parent.
    Promoted,
    /// This space voted that it has nothing to commit.
    NotChanged,
    Aborted(AbortCause),
}

impl Ending {
    /// After a restart, a top-level transaction without a stored ending counts as aborted.
    pub fn is_stored(self) -> bool {
        matches!(self, Self::Committed | Self::Unknowable)
    }

    /// Why no more work is taken.
    pub fn refusal(self) -> TransactionError {
        match self {
            Self::Aborted(cause) => {
                TransactionError::cannot_join(format_args!("{cause}; begin a new one"))
            }
            Self::Committed | Self::Promoted => TransactionError::cannot_join("it has committed"),
            Self::Unknowable | Self::NotChanged => still_committing(),
        }
    }
}

pub fn still_committing() -> TransactionError {
    TransactionError::cannot_join("it is committing")
}
