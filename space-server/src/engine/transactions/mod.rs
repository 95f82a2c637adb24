//! Owns the open transactions, the outcomes of ended ones, and the demands of two-phase commit.
//!
//! It knows entries, calls and registrations only by their ids. The locks are the `store`'s.

mod completions;
mod mailboxes;
mod manager;
mod outcomes;
mod participant;
mod query;
mod table;
mod transaction;

pub use completions::{Completion, Completions};
pub use mailboxes::Mailboxes;
pub use manager::Manager;
pub use outcomes::Outcomes;
pub use participant::{JoinState, Participant};
pub use query::{Query, QueryPurpose};
pub use table::Transactions;
pub use transaction::{JobFailure, Phase, Role, Transaction};
