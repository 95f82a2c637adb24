//! The events that one registration's client has not yet confirmed.

use std::collections::{BTreeMap, VecDeque};

use space_core::RawEntry;
use space_core::ids::Serial;
use space_core::wire::{Change, MAX_BATCH, MessageFill};

use crate::engine::cost::spend;
use crate::engine::time::Time;

/// Charged for each event beside its entry's bytes.
const EVENT_OVERHEAD: usize = 128;

/// When a change took place. Its events may be made later, by background work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(Time, u64);

impl Moment {
    /// When an entry fell due or expired, which is before all else in that instant.
    pub fn of_delay(due: Time, entry: Serial) -> Self {
        Self(due, entry.0)
    }

    pub(super) fn of_change(now: Time, count: u64) -> Self {
        Self(now, 1 << 63 | count)
    }

    pub fn time(self) -> Time {
        self.0
    }
}

#[derive(Debug)]
pub struct Backlog {
    /// The sequence number of the first event, or of the next if there is none.
    pub first: u64,
    pub events: VecDeque<(RawEntry, Change)>,
    /// Those that follow, while background work may still make earlier ones.
    unordered: BTreeMap<(Moment, u64), (RawEntry, Change)>,
    pub bytes: usize,
}

fn event_bytes(entry: &RawEntry) -> usize {
    entry.body().len() + EVENT_OVERHEAD
}

impl Backlog {
    pub fn starting_at(first: u64) -> Self {
        Self { first, events: VecDeque::new(), unordered: BTreeMap::new(), bytes: 0 }
    }

    pub fn len(&self) -> usize {
        self.events.len() + self.unordered.len()
    }

    /// The sequence number that the next event will get.
    pub fn next(&self) -> u64 {
        self.first + self.len() as u64
    }

    pub fn push(
        &mut self,
        event: (RawEntry, Change),
        moment: Moment,
        is_in_order: bool,
        total_bytes: &mut usize,
    ) {
        self.bytes += event_bytes(&event.0);
        *total_bytes += event_bytes(&event.0);
        if is_in_order && self.unordered.is_empty() {
            self.events.push_back(event);
        } else {
            spend(8);
            self.unordered.insert((moment, self.next()), event);
        }
    }

    pub fn has_unordered(&self) -> bool {
        !self.unordered.is_empty()
    }

    /// Lines up a batch of the events up to `horizon`, before which no more will be made.
    pub fn order_until(&mut self, horizon: Option<Moment>) {
        let is_safe =
            |(moment, _): &(Moment, u64)| horizon.is_none_or(|horizon| *moment <= horizon);
        for _ in 0..MAX_BATCH {
            let Some(first) = self.unordered.first_entry().filter(|first| is_safe(first.key()))
            else {
                return;
            };
            spend(1);
            self.events.push_back(first.remove());
        }
    }

    pub fn pop(&mut self, total_bytes: &mut usize) -> bool {
        let oldest = self.events.pop_front().or_else(|| Some(self.unordered.pop_first()?.1));
        let Some((entry, _)) = oldest else { return false };
        spend(1);
        self.first += 1;
        self.bytes -= event_bytes(&entry);
        *total_bytes -= event_bytes(&entry);
        if self.events.len() < self.events.capacity() / 8 {
            self.events.shrink_to(16.max(2 * self.events.len()));
        }
        true
    }

    pub fn batch(&self) -> Vec<(RawEntry, Change)> {
        let mut load = MessageFill::default();
        self.events
            .iter()
            .take_while(|(entry, _)| load.admit(entry))
            .inspect(|_| spend(1))
            .cloned()
            .collect()
    }
}
