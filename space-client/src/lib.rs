//! The client of space: a job queue and a shared store of typed entries, on the model of JavaSpaces.
//!
//! Programs coordinate by writing typed entries into a shared space, and by reading or taking
//! them by template. Start at [`Space`]. For jobs there are [`Worker`], [`Highest`] for priorities,
//! [`Grouped`] for order by key, and `Space::schedule` for cron. A [`Lease`] is an entry's time to live.
//!
//! ```no_run
//! use space_client::prelude::*;
//!
//! #[derive(Entry)]
//! struct Greeting {
//!     to: String,
//!     text: String,
//! }
//!
//! # async fn run() -> Result<(), Error> {
//! let space = Space::from_env().await?;
//! space.write(&Greeting { to: "ada".into(), text: "hello".into() }).await?;
//! let greeting = space.take(Greeting::template().to("ada")).await?;
//! space.close().await;
//! # Ok(())
//! # }
//! ```
//!
//! No entry is lost because a future is dropped or a connection breaks, and
//! no call takes effect twice. A space is not a database: there are no joins, aggregates or scans
//! by arbitrary predicate.
//!
//! Items that are hidden from these docs are not promised. Nor is the serialized form of any type but
//! `TransactionId`, `SpaceId`, `LeaseId`, `Fence` and `RawEntry`.

mod alarm;
pub mod builders;
mod call;
mod connect;
mod events;
mod keep_alive;
mod lease;
mod match_set;
mod operations;
mod pages;
mod participant;
mod partitions;
mod pin;
mod renewals;
mod route;
#[cfg(feature = "schedule")]
mod schedule;
mod space;
mod task;
mod transaction;
mod url;
mod wake_flag;
mod worker;

// For the server, which is a client too. Nothing in these is promised.
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod random;
#[doc(hidden)]
pub mod session;

pub use builders::update::{Updated, Written};
pub use connect::SpaceBuilder;
pub use events::{Event, Events, RegistrationId};
pub use keep_alive::KeepAlive;
pub use lease::Lease;
pub use match_set::MatchSet;
pub use operations::Operations;
pub use participant::{Enrolment, Participant, ParticipantError};
#[cfg(feature = "schedule")]
pub use schedule::{Recurrence, Schedule};
pub use space::Space;
#[doc(inline)]
pub use space_core::{
    AbortCause, BadField, DeadLetter, DeadLetterTemplate, Doubt, Entry, Error, Fence, Grouped,
    Highest, InDoubt, LeaseId, Lowest, Match, OrderedRange, PartlyUnusable, RawEntry,
    RawEntryBuilder, RawTemplate, Removal, Snapshot, SpaceId, Template, TransactionError,
    TransactionId, TransactionState, Unusable, Verdict, Vote, Writable, entry_trait,
};
pub use transaction::Transaction;
pub use url::SpaceUrl;
pub use worker::{Attempt, JobError, Worker};

/// What most programs need.
pub mod prelude {
    pub use crate::{DeadLetter, Entry, Error, Lease, Space, Template, Transaction, entry_trait};
}

/// For generated code. Nothing here is promised.
#[doc(hidden)]
pub use space_core::__private;
