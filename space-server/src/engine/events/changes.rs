//! What a list of one moment must remember of the changes that come while it is read.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use space_core::RawEntry;
use space_core::ids::Serial;

use crate::engine::cost::spend;

/// Charged for each change beside its entry's bytes.
const OVERHEAD: usize = 128;

/// Only of the entries that were written before the list, and that it has yet to give.
#[derive(Debug, Default)]
pub struct Changes {
    from: Serial,
    /// Each with whether it was delayed.
    gone: BTreeMap<Serial, (RawEntry, bool)>,
    /// Those that were not committed yet.
    late: BTreeSet<Serial>,
    pub(super) bytes: usize,
    /// There was no room for all, so the list cannot go on.
    pub has_overflowed: bool,
}

#[derive(Clone, Debug)]
pub enum ListChange {
    Committed,
    Removed { entry: RawEntry, was_delayed: bool },
}

impl Changes {
    pub(super) fn note(&mut self, serial: Serial, change: ListChange) {
        spend(4);
        if self.has_overflowed || serial < self.from || self.late.contains(&serial) {
            return;
        }
        self.bytes += OVERHEAD;
        match change {
            ListChange::Committed => drop(self.late.insert(serial)),
            ListChange::Removed { entry, was_delayed } => {
                self.bytes += entry.body().len();
                self.gone.insert(serial, (entry, was_delayed));
            }
        }
    }

    pub(super) fn overflow(&mut self) {
        *self = Self { has_overflowed: true, ..Self::default() };
    }

    /// The client has all before `from`.
    pub(super) fn pass(&mut self, from: Serial) {
        self.from = self.from.max(from);
        while let Some(first) = self.gone.first_entry().filter(|first| *first.key() < from) {
            self.bytes -= OVERHEAD + first.remove().0.body().len();
        }
        while self.late.first().is_some_and(|first| *first < from) {
            self.late.pop_first();
            self.bytes -= OVERHEAD;
        }
    }

    pub fn is_late(&self, serial: Serial) -> bool {
        self.late.contains(&serial)
    }

    /// Earliest first, each with whether it was delayed.
    pub fn gone(&self, serials: Range<Serial>) -> impl Iterator<Item = (Serial, &RawEntry, bool)> {
        let gone =
            self.gone.range(serials.start..).take_while(move |(serial, _)| **serial < serials.end);
        gone.map(|(serial, (entry, was_delayed))| (*serial, entry, *was_delayed))
            .inspect(|_| spend(1))
    }
}
