//! The engine's time, and what is due when.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use space_core::__private::Span;

/// Nanoseconds since 1970, on a clock that never goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Span", into = "Span")]
pub struct Time(pub u64);

impl From<Span> for Time {
    fn from(since_1970: Span) -> Self {
        Self(since_1970.0)
    }
}

impl From<Time> for Span {
    fn from(time: Time) -> Self {
        Self(time.0)
    }
}

impl Time {
    pub const NEVER: Self = Self(u64::MAX);

    pub fn after(self, span: impl Into<Span>) -> Self {
        Self(self.0.saturating_add(span.into().0))
    }

    pub fn until(self, later: Self) -> Span {
        if later == Self::NEVER { Span::FOREVER } else { Span(later.0.saturating_sub(self.0)) }
    }
}

/// Keys in the order of their deadlines. What is never due takes no room.
#[derive(Debug)]
pub struct Schedule<K>(BTreeSet<(Time, K)>);

impl<K> Default for Schedule<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord> Schedule<K> {
    pub fn add(&mut self, due: Time, key: K) {
        if due != Time::NEVER {
            self.0.insert((due, key));
        }
    }

    pub fn remove(&mut self, due: Time, key: K) {
        if due != Time::NEVER {
            self.0.remove(&(due, key));
        }
    }

    pub fn change(&mut self, deadline: &mut Time, due: Time, key: K)
    where
        K: Copy,
    {
        self.remove(std::mem::replace(deadline, due), key);
        self.add(due, key);
    }

    pub fn next(&self) -> Time {
        self.0.first().map_or(Time::NEVER, |(due, _)| *due)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        if self.next() > now { None } else { self.0.pop_first().map(|(_, key)| key) }
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
