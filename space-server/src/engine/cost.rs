//! Counts the engine's work, so that long work can stop and let others in without a clock.
//!
//! The unit is one look at an entry, which takes about 50 ns. The count is the thread's, so that
//! reading the store need not borrow it mutably.

use std::cell::Cell;

thread_local!(static SPENT: Cell<u64> = const { Cell::new(0) });

/// Copying or checking this many bytes is one unit of work.
const BYTES: usize = 64;

#[inline]
pub fn spend(units: usize) {
    SPENT.set(SPENT.get() + units as u64);
}

#[cfg(test)]
thread_local! {
    /// How often an entry has been looked at, which is a part of the work.
    pub static LOOKS: Cell<usize> = const { Cell::new(0) };
}

#[inline]
pub fn count_look() {
    spend(1);
    #[cfg(test)]
    LOOKS.set(LOOKS.get() + 1);
}

#[inline]
pub fn spend_on_bytes(bytes: usize) {
    spend(bytes / BYTES);
}

/// An amount of work, which all work from its making on uses up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    start: u64,
    units: u64,
}

impl Budget {
    #[inline]
    pub fn new(units: usize) -> Self {
        Self { start: SPENT.get(), units: units as u64 }
    }

    #[inline]
    pub fn spent(self) -> usize {
        SPENT.get().wrapping_sub(self.start) as usize
    }

    #[inline]
    pub fn is_spent(self) -> bool {
        self.spent() as u64 >= self.units
    }
}

/// How finely long work is cut. Tests make it tiny, so that every history meets unfinished work.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// How many entries are few enough to be dealt with at once.
    pub slice: usize,
    /// The work after which a backlog lets others in.
    pub step: usize,
    /// The work after which a call on many entries leaves the rest to later steps.
    pub call: usize,
}

impl Default for Pace {
    /// A step takes about a millisecond.
    fn default() -> Self {
        Self { slice: 1 << 10, step: 1 << 14, call: 1 << 18 }
    }
}
