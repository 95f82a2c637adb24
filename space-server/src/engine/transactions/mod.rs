//! Owns the open transactions, the outcomes of ended ones, and the demands of two-phase commit.
//!
//! It knows entries, calls and registrations only by their ids. The locks are the `store`'s.

mod completions;
mod mailboxes;
mod manager;
mod outcomes;
mod participant;
mod query;
mod releases;
mod table;
mod transaction;

pub use completions::{Completion, Completions};
pub use mailboxes::Mailboxes;
pub use manager::{Manager, Owner};
pub use outcomes::Outcomes;
pub use participant::{JoinState, Participant};
pub use query::{Query, QueryPurpose};
pub use releases::Release;
pub use table::{TRANSACTION_BYTES, Transactions};
pub use transaction::{
    FailureKind, Holdings, JobFailure, Phase, Role, Shortage, Staging, Transaction,
};
