//! How long an entry stays set aside for a client that has not claimed it.
//!
//! With a fixed time, clients that all take longer, on a slow link or at a busy server, would pass
//! an entry round for ever. So it follows how long their claims take, which is timed for one offer at a time.

use std::time::Duration;

use space_core::ids::RequestId;
use space_core::wire::ClientMessage;

use crate::engine::time::Time;

const SHORTEST: Duration = Duration::from_secs(1);

/// A client that dies holds up an entry no longer than this, however slow it has been.
const LONGEST: Duration = Duration::from_secs(16);

#[derive(Debug, Default)]
pub struct OfferTimer {
    timed: Option<(RequestId, Time)>,
    claim_time: Duration,
}

impl OfferTimer {
    /// Gives the time at which the offer lapses.
    pub fn note_offer(&mut self, request: RequestId, now: Time) -> Time {
        self.timed.get_or_insert((request, now));
        now.after((2 * self.claim_time).clamp(SHORTEST, LONGEST))
    }

    #[inline]
    pub fn note_message(&mut self, message: &ClientMessage, now: Time) {
        let Some((timed, offered)) = self.timed else { return };
        match *message {
            ClientMessage::Claim(request) if request == timed => {
                let took = Duration::from(offered.until(now)).min(LONGEST);
                (self.timed, self.claim_time) = (None, took.max(self.claim_time / 2));
            }
            ClientMessage::Abandon(request) if request == timed => self.stop_timing(),
            _ => {}
        }
    }

    /// The timed offer will get no answer.
    pub fn stop_timing(&mut self) {
        self.timed = None;
    }
}
