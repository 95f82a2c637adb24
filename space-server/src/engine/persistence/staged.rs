//! Large transactions, whose entries are stored in slices before their outcome is.

use std::collections::BTreeMap;

use space_core::ids::Serial;

use crate::engine::store::Lock;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Staged {
    pub locks: BTreeMap<Serial, Lock>,
    /// `None` until it has ended. A crash before that aborts it, unless it has been prepared.
    pub has_committed: Option<bool>,
}

impl Staged {
    /// The entries that are gone because of its outcome.
    pub fn into_removed(self) -> impl Iterator<Item = Serial> {
        let is_removed = move |lock: &Lock| match self.has_committed {
            Some(true) => matches!(lock, Lock::Took | Lock::Replaced),
            _ => *lock == Lock::Wrote,
        };
        self.locks.into_iter().filter(move |(_, lock)| is_removed(lock)).map(|(entry, _)| entry)
    }
}
