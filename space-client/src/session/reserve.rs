//! Transaction ids that are held in advance, so that `begin` needs no round trip.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use space_core::ids::{LeaseId, Serial};
use space_core::wire::{Grant, RESERVED_IDS};

/// An id from before a restart that has gone unnoticed would fail its transaction for no reason.
const FRESH: Duration = Duration::from_millis(5);

#[derive(Debug, Default)]
pub(super) struct Reserve {
    ids: VecDeque<Grant>,
    is_asking: bool,
    /// When the server last answered anything, while there are ids.
    heard: Option<Instant>,
}

impl Reserve {
    pub fn take(&mut self) -> Option<(Grant, Instant)> {
        let now = Instant::now();
        self.heard
            .filter(|heard| now - *heard < FRESH)
            .and_then(|_| Some((self.ids.pop_front()?, now)))
    }

    /// One that may be from before a restart.
    pub fn take_spare(&mut self) -> Option<Grant> {
        self.ids.pop_front()
    }

    pub fn put_back(&mut self, unused: Grant) {
        self.ids.push_front(unused);
    }

    /// Whether to ask for more now. The answer must be passed to `refill`.
    pub fn should_ask(&mut self) -> bool {
        self.ids.len() < RESERVED_IDS as usize / 2 && !std::mem::replace(&mut self.is_asking, true)
    }

    pub fn refill(&mut self, first: Option<Grant>) {
        self.is_asking = false;
        for Grant { id, duration } in first.into_iter() {
            let ids = (0..RESERVED_IDS)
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
