//! A journal that a majority of servers keep in `files`: batches of effects as openraft's entries.
//!
//! Every member folds the committed batches into a `Stored`. Only the leader runs an engine.

mod log;
mod machine;
#[cfg(feature = "cli")]
mod offline;
mod open;
mod proposer;
mod replica;
mod snapshots;
#[cfg(test)]
pub mod tests;
mod types;

pub use log::{SIZES, SharedRaftLog};
pub use machine::{Meta, StateMachine};
#[cfg(feature = "cli")]
pub use offline::load_stored;
pub use open::{MemberIdentity, OpenedMember, open_member};
pub use proposer::{Proposer, RaftJournal};
pub use types::{Address, LogId, MemberId, Membership, Proposal, Raft, Types, Vote};
