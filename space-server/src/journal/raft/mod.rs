//! A journal that a majority of servers keep in `files`: batches of effects as openraft's entries.
//!
//! Every member folds the committed batches into a `Stored`. Only the leader runs an engine.

mod disk_watch;
mod log;
mod log_files;
mod log_index;
mod machine;
#[cfg(feature = "cli")]
mod offline;
mod open;
mod pace;
mod patient;
mod proposer;
mod replica;
mod snapshots;
#[cfg(test)]
pub mod tests;
mod types;

pub use log::SharedRaftLog;
pub use log_files::{Extent, SIZES};
pub use machine::{Meta, StateMachine};
#[cfg(feature = "cli")]
pub use offline::Founding;
#[cfg(feature = "cli")]
pub use offline::load_stored;
pub use open::{MemberIdentity, OpenedMember, open_member};
pub use proposer::{Proposer, RaftJournal};
#[cfg(any(test, feature = "fuzz"))]
pub use replica::Replica;
pub use types::{
    Address, Entry, LogId, MemberId, Membership, Proposal, Raft, SnapshotFile, Types, Vote,
    entry_bytes,
};
