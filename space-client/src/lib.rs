//! The client of space, JavaSpaces for Rust.
//!
//! Programs coordinate by writing typed entries into a shared space, and by reading or taking
//! them by template. Start at [`Space`].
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
//! no call takes effect twice. A space is not a database: there are no joins, sorts or scans
//! by arbitrary predicate.
//!
//! Items that are hidden from these docs are not promised. Nor is the serialized form of any type but
//! `TransactionId`, `SpaceId` and `RawEntry`.

pub mod builders;
mod connect;
mod events;
mod lease;
mod match_set;
mod net;
mod nursery;
mod operations;
mod participant;
mod session;
mod space;
mod task;
mod transaction;
mod url;
mod worker;

pub use connect::SpaceBuilder;
pub use events::{Event, Events, RegistrationId};
pub use lease::{KeepAlive, Lease};
pub use match_set::MatchSet;
pub use participant::{Enrolment, Participant, ParticipantError};
pub use space::Space;
#[doc(inline)]
pub use space_core::{
    AbortCause, BadField, DeadLetter, DeadLetterTemplate, Doubt, Entry, Error, InDoubt, Match,
    PartlyUnusable, RawEntry, RawEntryBuilder, RawTemplate, Snapshot, SpaceId, Template,
    TransactionError, TransactionId, TransactionState, Unusable, Verdict, Vote, Writable,
    entry_trait,
};
pub use transaction::Transaction;
pub use url::SpaceUrl;
pub use worker::{JobError, Worker};

/// What most programs need.
pub mod prelude {
    pub use crate::{DeadLetter, Entry, Error, Lease, Space, Template, Transaction, entry_trait};
}

/// The result of an `update` that found a match.
#[derive(Debug)]
#[non_exhaustive]
pub struct Updated<T> {
    /// The entry that was replaced.
    pub old: T,
    /// The lease of the new one.
    pub lease: Lease,
}

/// For generated code and the other crates of this project. Nothing here is promised.
#[doc(hidden)]
pub mod __private {
    pub use space_core::__private::*;

    pub use crate::net::dial::dial_for;
    pub use crate::net::link::{LinkError, Receiver, Sender, close};
    pub use crate::net::tls::{Pin, client_config, provider};
    pub use crate::net::transport::{RECEIVE_WINDOW, SIDE_STREAMS, endpoint, transport};
    pub use crate::session::Session;
    pub use crate::url::{check_address, check_token};

    /// Bytes from the operating system's secure generator.
    pub fn random<const N: usize>() -> [u8; N] {
        let random = ring::rand::generate(&ring::rand::SystemRandom::new());
        let bytes: [u8; 32] = random.expect("the operating system provides random bytes").expose();
        *bytes.first_chunk().expect("at most 32 bytes are asked for")
    }
}
