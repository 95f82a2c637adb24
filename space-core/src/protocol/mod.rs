//! The messages between a client and a server, and how they are put into bytes.
//!
//! Postcard numbers an enum's variants by position, so new variants go last.

mod admin;
mod convert;
mod dictionary;
mod frame;
mod message;
mod op;

use std::fmt;
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::{Deserializer, Error as _, SeqAccess, Visitor};

use crate::RawEntry;
use crate::keyed::Keyed;
use crate::shape::Shape;
pub use admin::*;
pub use dictionary::{Lexicon, Names, WireEntry, WireTemplate};
pub use frame::{Decoder, Encoder, Malformed, Message};
pub use message::*;
pub use op::*;

/// The protocol's name and version in the TLS handshake.
pub const ALPN: &[u8] = b"space/1";

/// The most bytes that are read from a client before its token is checked.
pub const MAX_HELLO_BYTES: usize = 512;

/// The largest entry that any server can be set to accept.
pub const MAX_ENTRY_BYTES: usize = 1 << 30;

/// A message with more bytes of entries than this gets a stream of its own.
pub const LARGE_BYTES: usize = 128 << 10;

/// The most leases, entries, templates or events in one message.
pub const MAX_BATCH: usize = 4096;

/// The longest text in a `Blame`.
pub const MAX_BLAME_BYTES: usize = 4096;

/// Fills one message with entries: up to 1 MiB of them, or one that is larger.
#[derive(Debug, Default)]
pub struct Load {
    entries: usize,
    bytes: usize,
}

impl Load {
    /// Adds the entry if it fits. Once one has not, none does.
    pub fn admit(&mut self, entry: &RawEntry) -> bool {
        self.admit_parts(entry.shape(), entry.body())
    }

    /// The same, for an entry that is kept in parts.
    #[inline]
    pub fn admit_parts(&mut self, shape: &Keyed<Shape>, body: &[u8]) -> bool {
        self.entries += 1;
        self.bytes += body.len() + shape.encoded().len();
        self.entries == 1 || self.entries <= MAX_BATCH && self.bytes <= 1 << 20
    }
}

/// How many transaction ids one `Reserve` gives.
pub const RESERVED_IDS: u64 = 256;

/// Why a connection was closed, as its QUIC application error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseCode {
    /// The closing side has no more use for the connection.
    Done = 0,
    /// The peer broke the protocol.
    Malformed = 1,
    /// The token is wrong.
    Unauthorized = 2,
    /// The server has too many clients. The reason is the limit, in decimal.
    Full = 3,
    /// The server does not know the client that asked to resume.
    Forgotten = 4,
    /// The server is stopping.
    Stopping = 5,
    /// The server is a member of a cluster, and does not lead. The reason lists the members, with commas.
    NotLeader = 6,
}

/// Deserializes a list, refusing a long one before making room for it.
pub(crate) fn at_most<'de, const MAX: usize, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    at_most_into::<MAX, _, _, _>(deserializer)
}

pub(crate) fn at_most_into<'de, const MAX: usize, D, T, L>(deserializer: D) -> Result<L, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
    L: FromIterator<T>,
{
    struct Bounded<T, L>(usize, PhantomData<(T, L)>);

    impl<'de, T: Deserialize<'de>, L: FromIterator<T>> Visitor<'de> for Bounded<T, L> {
        type Value = L;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "a list of at most {} items", self.0)
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<L, A::Error> {
            let items = std::iter::from_fn(|| items.next_element().transpose()).enumerate();
            items
                .map(|(before, item)| {
                    if before < self.0 {
                        item
                    } else {
                        Err(A::Error::invalid_length(before + 1, &self))
                    }
                })
                .collect()
        }
    }

    deserializer.deserialize_seq(Bounded(MAX, PhantomData))
}
