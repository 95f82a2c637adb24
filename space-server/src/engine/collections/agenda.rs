//! Things to do, of which the newest never wait behind a backlog.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};

use crate::engine::cost::spend;

/// A step does what it has itself added, least first, and puts off what it has no time for.
#[derive(Debug)]
pub struct Agenda<K> {
    fresh: BTreeSet<K>,
    put_off: BTreeSet<K>,
    /// What is put off is done in a circle, so that nothing starves.
    last_resumed: Option<K>,
}

impl<K> Default for Agenda<K> {
    fn default() -> Self {
        Self { fresh: BTreeSet::new(), put_off: BTreeSet::new(), last_resumed: None }
    }
}

impl<K: Ord + Copy> Agenda<K> {
    #[inline]
    pub fn add(&mut self, key: K) {
        spend(1);
        self.fresh.insert(key);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<K> {
        self.fresh.pop_first()
    }

    /// Whether `pop` would give one.
    #[inline]
    pub fn has_fresh(&self) -> bool {
        !self.fresh.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.fresh.is_empty() && self.put_off.is_empty()
    }

    pub fn put_off(&mut self) {
        if self.fresh.len() > self.put_off.len() {
            std::mem::swap(&mut self.fresh, &mut self.put_off);
        }
        self.put_off.extend(std::mem::take(&mut self.fresh));
    }

    #[inline]
    pub fn is_behind(&self) -> bool {
        !self.put_off.is_empty()
    }

    /// Makes one thing that was put off fresh again.
    pub fn resume_one(&mut self) {
        let after = self.last_resumed.map_or(Unbounded, Excluded);
        let next = self.put_off.range((after, Unbounded)).next().or(self.put_off.first());
        self.last_resumed = next.copied();
        self.fresh.extend(self.last_resumed.and_then(|key| self.put_off.take(&key)));
    }
}
