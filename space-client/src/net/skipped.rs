//! Calls that were abandoned while their messages were still in a queue.

use std::collections::VecDeque;

use hashbrown::HashSet;
use space_core::ids::RequestId;
use space_core::wire::Routed;

/// Each call is forgotten once all that was in the queue at the time has passed.
#[derive(Debug, Default)]
pub(super) struct Skipped {
    calls: HashSet<RequestId>,
    /// Each with the number of the last message that can be its own.
    until: VecDeque<(u64, RequestId)>,
}

impl Skipped {
    pub fn len(&self) -> usize {
        self.until.len()
    }

    pub fn insert(&mut self, call: RequestId, last_message: u64) {
        self.calls.insert(call);
        self.until.push_back((last_message, call));
    }

    /// Must be shown each message, with its number from 1.
    #[inline]
    pub fn drops(&mut self, message: &impl Routed, number: u64) -> bool {
        if self.until.is_empty() {
            return false;
        }
        let is_skipped = message.call_id().is_some_and(|call| self.calls.contains(&call));
        while let Some((_, call)) = self.until.pop_front_if(|(last, _)| *last <= number) {
            self.calls.remove(&call);
        }
        is_skipped
    }
}
