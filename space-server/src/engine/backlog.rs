//! The events that one registration's client has not yet confirmed.

use std::collections::VecDeque;

use space_core::__private::MAX_BATCH;
use space_core::RawEntry;

/// Charged for each event beside its entry's bytes.
const EVENT_OVERHEAD: usize = 128;

/// A reply holds events up to this size, or one larger event.
const BATCH_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub struct Backlog {
    /// The sequence number of the first event, or of the next if there is none.
    pub first: u64,
    pub events: VecDeque<RawEntry>,
    pub bytes: usize,
}

fn event_bytes(entry: &RawEntry) -> usize {
    entry.body().len() + EVENT_OVERHEAD
}

impl Backlog {
    pub fn starting_at(first: u64) -> Self {
        Self { first, events: VecDeque::new(), bytes: 0 }
    }

    /// The sequence number that the next event will get.
    pub fn next(&self) -> u64 {
        self.first + self.events.len() as u64
    }

    pub fn push(&mut self, entry: RawEntry, total_bytes: &mut usize) {
        self.bytes += event_bytes(&entry);
        *total_bytes += event_bytes(&entry);
        self.events.push_back(entry);
    }

    pub fn pop(&mut self, total_bytes: &mut usize) -> bool {
        let Some(entry) = self.events.pop_front() else { return false };
        self.first += 1;
        self.bytes -= event_bytes(&entry);
        *total_bytes -= event_bytes(&entry);
        true
    }

    pub fn batch(&self) -> Vec<RawEntry> {
        let mut bytes = 0;
        let fits = |entry: &&RawEntry| {
            let is_first = bytes == 0;
            bytes += event_bytes(entry);
            is_first || bytes <= BATCH_BYTES
        };
        self.events.iter().take(MAX_BATCH).take_while(fits).cloned().collect()
    }
}
