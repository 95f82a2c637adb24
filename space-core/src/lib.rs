//! Entries, templates and errors of space, JavaSpaces for Rust.
//!
//! An application depends on `space-client`, which re-exports all of this. A crate that only
//! defines entry types can depend on this one alone: it has no runtime and does no IO.
//!
//! ```
//! use space_core::{Entry, Template};
//!
//! #[derive(Entry)]
//! struct Order {
//!     customer: String,
//!     quantity: u32,
//! }
//!
//! let order = Order { customer: "ada".into(), quantity: 2 };
//! assert!(Order::template().customer("ada").matches(&order));
//! assert!(!Order::template().quantity(0).matches(&order));
//! ```
//!
//! Items that are hidden from these docs are not promised. Nor is the serialized form of any type but
//! `TransactionId`, `SpaceId` and `RawEntry`.

// Lets the macros use one path inside this package and outside it.
extern crate self as space_core;

mod body;
mod codec;
mod condition;
mod dead_letter;
mod entry;
mod error;
mod field;
mod ids;
mod interval;
mod keyed;
mod matching;
mod participation;
mod protocol;
mod raw_entry;
mod raw_template;
mod shape;
mod subtype;
mod template;
mod text;
mod transaction;

pub use dead_letter::{DeadLetter, DeadLetterTemplate};
pub use entry::{Entry, Writable};
pub use error::{BadField, Error, PartlyUnusable, Unusable};
pub use ids::SpaceId;
pub use matching::Match;
pub use participation::{Doubt, InDoubt, Verdict, Vote};
pub use raw_entry::{RawEntry, RawEntryBuilder};
pub use raw_template::RawTemplate;
pub use space_derive::{Entry, entry_trait};
pub use template::{Snapshot, Template};
pub use transaction::{AbortCause, TransactionError, TransactionId, TransactionState};

/// For generated code and the other crates of this project. Nothing here is promised.
#[doc(hidden)]
pub mod __private {
    pub use inventory;

    pub use crate::body::{Body, Values};
    pub use crate::codec::{CodecError, Item, MAX_DEPTH, decode, encode, validate};
    pub use crate::condition::{Condition, EncodedTemplate, Test};
    pub use crate::field::{Description, Field, FieldReader, FieldType, matches_locally};
    pub use crate::ids::{ClientId, Epoch, LeaseId, RequestId, Serial};
    pub use crate::interval::{Interval, Rank};
    pub use crate::keyed::Keyed;
    pub use crate::participation::{CrashCount, Demand, MAX_PARTICIPANTS, Order, ParticipantName};
    pub use crate::protocol::*;
    pub use crate::shape::{MAX_NAMES, Name, Scope, Selector, Shape};
    pub use crate::subtype::{HasField, Subtype, Subtypes, SupertypeOf, Supertypes};
    pub use crate::text::{Encoding, decode_text, hex, printable};
    pub use crate::transaction::{Level, MAX_TRANSACTION_DEPTH};
}
