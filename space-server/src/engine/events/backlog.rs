//! The events that one registration's client has not yet confirmed.

use std::collections::VecDeque;

use space_core::RawEntry;
use space_core::wire::{Change, MessageFill};

/// Charged for each event beside its entry's bytes.
const EVENT_OVERHEAD: usize = 128;

#[derive(Debug)]
pub struct Backlog {
    /// The sequence number of the first event, or of the next if there is none.
    pub first: u64,
    pub events: VecDeque<(RawEntry, Change)>,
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

    pub fn push(&mut self, entry: RawEntry, change: Change, total_bytes: &mut usize) {
        self.bytes += event_bytes(&entry);
        *total_bytes += event_bytes(&entry);
        self.events.push_back((entry, change));
    }

    pub fn pop(&mut self, total_bytes: &mut usize) -> bool {
        let Some((entry, _)) = self.events.pop_front() else { return false };
        self.first += 1;
        self.bytes -= event_bytes(&entry);
        *total_bytes -= event_bytes(&entry);
        true
    }

    pub fn batch(&self) -> Vec<(RawEntry, Change)> {
        let mut load = MessageFill::default();
        self.events.iter().take_while(|(entry, _)| load.admit(entry)).cloned().collect()
    }
}
