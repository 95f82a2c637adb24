//! What is due when.

use std::collections::BTreeSet;

use crate::engine::time::Time;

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

    pub fn reschedule(&mut self, from: Time, to: Time, key: K)
    where
        K: Copy,
    {
        self.remove(from, key);
        self.add(to, key);
    }

    /// The same, for a key whose owner keeps its `deadline`.
    pub fn change(&mut self, deadline: &mut Time, due: Time, key: K)
    where
        K: Copy,
    {
        self.reschedule(std::mem::replace(deadline, due), due, key);
    }

    pub fn next(&self) -> Time {
        self.0.first().map_or(Time::NEVER, |(due, _)| *due)
    }

    pub fn first(&self) -> Option<(Time, K)>
    where
        K: Copy,
    {
        self.0.first().copied()
    }

    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        if self.next() > now { None } else { self.0.pop_first().map(|(_, key)| key) }
    }

    /// The keys that are due by `time`, with their deadlines.
    pub fn until(&self, time: Time) -> impl Iterator<Item = (Time, K)>
    where
        K: Copy,
    {
        self.0.iter().copied().take_while(move |(due, _)| *due <= time)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
