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
//! `TransactionId`, `SpaceId`, `LeaseId`, `Fence` and `RawEntry`.

// Lets the macros use one path inside this package and outside it.
extern crate self as space_core;

mod dead_letter;
mod decision;
mod description;
mod entry;
mod error;
mod field;
mod lease_id;
mod matching;
mod ordering;
mod raw_builder;
mod raw_entry;
mod raw_template;
mod removal;
mod shape_checks;
mod space_id;
mod subtype;
mod template;
mod transaction;

// For the other crates of this project. Nothing in these is promised, so nothing that is promised
// may be defined in them: tools would take it for hidden too.
#[doc(hidden)]
pub mod arrangement;
#[doc(hidden)]
pub mod codec;
#[doc(hidden)]
pub mod condition;
#[doc(hidden)]
pub mod ids;
#[doc(hidden)]
pub mod interval;
#[doc(hidden)]
pub mod keyed;
#[doc(hidden)]
pub mod lists;
#[doc(hidden)]
pub mod routing;
#[doc(hidden)]
pub mod schedule_entry;
#[doc(hidden)]
pub mod shape;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod times;
#[doc(hidden)]
pub mod transaction_key;
#[doc(hidden)]
pub mod wire;

pub use dead_letter::{DeadLetter, DeadLetterTemplate};
pub use decision::{Doubt, InDoubt, Verdict, Vote};
pub use entry::{Entry, Writable};
pub use error::{BadField, Error, PartlyUnusable, Unusable};
pub use lease_id::{Fence, LeaseId};
pub use matching::Match;
pub use ordering::{Grouped, Highest, Lowest, OrderedRange};
pub use raw_builder::RawEntryBuilder;
pub use raw_entry::RawEntry;
pub use raw_template::RawTemplate;
pub use removal::Removal;
pub use space_derive::{Entry, entry_trait};
pub use space_id::SpaceId;
pub use template::{Snapshot, Template};
pub use transaction::{AbortCause, TransactionError, TransactionId, TransactionState};

/// For generated code. Nothing here is promised.
#[doc(hidden)]
pub mod __private {
    pub use {inventory, serde};

    pub use crate::codec::{decode, encode, encode_owned};
    pub use crate::condition::EncodedTemplate;
    pub use crate::description::{Description, matches_locally};
    pub use crate::field::{Field, FieldReader, FieldType};
    pub use crate::subtype::{HasField, Subtype, Subtypes, SupertypeOf, Supertypes};
}
