//! Transaction ids that are held in advance, so that a transaction begins with its first call.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use space_core::ids::{LeaseId, Serial};
use space_core::wire::Grant;

/// An id from before a restart that has gone unnoticed would fail its transaction for no reason. So
/// the server must have been heard this recently, or within a round trip more.
const FRESH: Duration = Duration::from_millis(5);

/// On a shorter link a lone caller gains little, and is better served by a `begin` that fails when it should.
const FAR: Duration = Duration::from_millis(5);

#[derive(Debug, Default)]
pub(super) struct Reserve {
    ids: VecDeque<Grant>,
    is_asking: bool,
    /// When the server last answered anything, while there are ids.
    heard: Option<Instant>,
    /// The least that this connection has had.
    pub round_trip: Duration,
}

impl Reserve {
    pub fn is_far(&self) -> bool {
        self.round_trip >= FAR
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        self.heard.is_some_and(|heard| now - heard < FRESH + self.round_trip)
    }

    pub fn take(&mut self) -> Option<Grant> {
        self.ids.pop_front()
    }

    pub fn put_back(&mut self, unused: Grant) {
        self.ids.push_front(unused);
    }

    /// Whether to ask for so many more now. The answer must be passed to `refill`.
    pub fn should_ask(&mut self, count: u64) -> bool {
        (self.ids.len() as u64) < count / 2 && !std::mem::replace(&mut self.is_asking, true)
    }

    pub fn refill(&mut self, first: Option<Grant>, count: u64) {
        self.is_asking = false;
        for Grant { id, duration } in first.into_iter() {
            let ids = (0..count)
                .map(|offset| LeaseId { serial: Serial(id.serial.0.wrapping_add(offset)), ..id });
            self.ids.extend(ids.map(|id| Grant { id, duration }));
        }
    }

    pub fn note_reply(&mut self) {
        if !self.ids.is_empty() {
            self.heard = Some(Instant::now());
        }
    }

    pub fn clear(&mut self) {
        self.ids.clear();
    }
}
