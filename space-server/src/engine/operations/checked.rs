//! Checking a large entry can take longer than a step may, so another thread does it beforehand.

use space_core::{Error, RawEntry};

use crate::engine::cost::spend_on_bytes;

/// Entries, each with its depth or with what is wrong with it.
#[derive(Debug, Default)]
pub struct CheckedEntries(Vec<(RawEntry, Result<usize, Error>)>);

impl CheckedEntries {
    /// A list of this many small numbers takes about two milliseconds.
    pub const WORTHWHILE_BYTES: usize = 256 << 10;

    pub fn add(&mut self, entries: Vec<RawEntry>) {
        self.0.extend(entries.into_iter().map(|entry| (entry.clone(), entry.check())));
    }

    /// Checks the entry now, unless that has been done.
    #[inline]
    pub(super) fn depth_of(&self, entry: &RawEntry) -> Result<usize, Error> {
        let is_same = |other: &RawEntry| {
            std::ptr::eq::<[u8]>(&**other.body(), &**entry.body()) && other.shape() == entry.shape()
        };
        spend_on_bytes(entry.body().len());
        let known = self.0.iter().find(|(other, _)| is_same(other));
        known.map_or_else(|| entry.check(), |(_, depth)| depth.clone())
    }
}
