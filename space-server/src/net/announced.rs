//! Holds a connection to the rule that each large call, and no other, is announced with `Expect`.
//!
//! The engine drops a large call that it does not expect, which is right for one that has been
//! answered or abandoned meanwhile. One that was never announced would go unanswered for good.

use std::collections::BTreeSet;

use space_core::ids::RequestId;
use space_core::wire::{ClientMessage, MAX_OUTSTANDING, Malformed};

#[derive(Default)]
pub struct Announced {
    to_come: BTreeSet<RequestId>,
    /// No later call has been called off. One that has may still come, or may not.
    called_off: Option<RequestId>,
}

impl Announced {
    #[inline]
    pub fn check(&mut self, message: &ClientMessage) -> Result<(), Malformed> {
        match *message {
            ClientMessage::Expect(_) if self.to_come.len() >= MAX_OUTSTANDING => {
                return Err(Malformed::new("too many calls are announced that have not come"));
            }
            ClientMessage::Expect(id) => drop(self.to_come.insert(id)),
            ClientMessage::Abandon(id) => {
                self.to_come.remove(&id);
                self.called_off = self.called_off.max(Some(id));
            }
            ClientMessage::Acknowledge(first, last)
                if !self.to_come.is_empty() && first <= last =>
            {
                self.called_off =
                    self.called_off.max(self.to_come.extract_if(first..=last, |_| true).last());
            }
            _ => {}
        }
        message.as_call().map_or(Ok(()), |(id, op)| self.check_call(id, op.is_large()))
    }

    /// A large call has come, and been thrown away.
    pub fn note_refused(&mut self, id: RequestId) -> Result<(), Malformed> {
        self.check_call(id, true)
    }

    #[inline]
    fn check_call(&mut self, id: RequestId, is_large: bool) -> Result<(), Malformed> {
        let fault = match (is_large, !self.to_come.is_empty() && self.to_come.remove(&id)) {
            (true, false) if Some(id) > self.called_off => {
                "more than 128 KiB of entries, so an Expect must come before it"
            }
            (false, true) => {
                "at most 128 KiB of entries, so it must have no Expect and no side stream"
            }
            _ => return Ok(()),
        };
        Err(Malformed::new(format_args!("call {} has {fault}", id.0)))
    }
}
