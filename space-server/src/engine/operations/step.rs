//! What running a call once comes to.

use space_core::wire::{Failure, Reply};

use crate::engine::store::{NotReady, Slot};
use crate::engine::time::Time;
use crate::engine::waiting::Wait;

#[derive(Debug)]
pub enum Step {
    /// An answer that running the call again could give as well.
    Answer(Reply),
    /// An answer that reports a change, and so is kept until it is acknowledged.
    Changed(Reply),
    /// A take has got this entry.
    Delivered(Slot),
    DeliveredMany(Vec<Slot>),
    /// The call is to run again when the wait ends, and at this time at the latest.
    Wait(Wait, Time),
    /// It is to run again soon, as if it had come after all that wait now.
    GiveWay,
}

pub type CallResult = Result<Step, Failure>;

impl From<NotReady> for Step {
    fn from(_: NotReady) -> Self {
        Self::Wait(Wait::Backlog, Time::NEVER)
    }
}
