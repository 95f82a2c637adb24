//! The sizes that both ends rely on.

use crate::keyed::Keyed;
use crate::raw_entry::RawEntry;
use crate::shape::Shape;

/// The most bytes that are read from a client before its token is checked.
pub const MAX_HELLO_BYTES: usize = 512;

/// The largest entry that any server can be set to accept.
pub const MAX_ENTRY_BYTES: usize = 1 << 30;

/// A message with more bytes of entries than this gets a stream of its own.
pub const LARGE_BYTES: usize = 128 << 10;

/// The most leases, entries, templates or events in one message.
pub const MAX_BATCH: usize = 4096;

/// What a queued message is counted as, beside its entries' bytes.
pub const MESSAGE_OVERHEAD: usize = 512;
/// How many calls may be announced or skipped before they come: as many as can be open, by default.
pub const MAX_OUTSTANDING: usize = 1_000_000;
/// The longest text in a `Blame`.
pub const MAX_BLAME_BYTES: usize = 4096;

/// Fills one message with entries: up to 1 MiB of them, or one that is larger.
#[derive(Debug, Default)]
pub struct MessageFill {
    entries: usize,
    bytes: usize,
}

impl MessageFill {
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

/// How many a client that is not busy asks for.
pub(super) const FEW_IDS: u64 = 16;

/// The most options of one call.
pub const MAX_OPTIONS: usize = 16;
