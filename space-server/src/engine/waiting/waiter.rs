//! One call that waits, and what for.

use smallvec::{SmallVec, smallvec};
use space_core::ids::Serial;
use space_core::wire::Op;

use super::call::Call;
use super::watches::{WatchKeys, template_bytes};
use crate::engine::ids::WaiterId;
use crate::engine::store::{Lineage, Slot, Want};
use crate::engine::time::Time;

/// What a call waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// An entry that it may have.
    Match,
    /// An index build, or a sweep of expired entries.
    Store,
    /// Any message from its client, which is passed over until then.
    SignOfLife,
    /// Its client's claim of this offered entry.
    Claim(Slot),
    /// The acknowledgement or give-back of this entry, whose lease it wants to change.
    Settlement(Serial),
    /// An event of this registration.
    Event(Serial),
    /// The outcome of this transaction.
    CallResult(Serial),
    /// The participants of this transaction, to act on its outcome.
    Completion(Serial),
    /// A demand on the participant that it attends for.
    Demand,
    /// Another space: to let this one join, or to answer a call that was passed on.
    Peer,
}

/// Sorts the waiters of one template, so that an entry is shown only to those who may have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// Those who leave the entry as it is.
    Peek(Want),
    /// Those who lock or remove it.
    Lock(Want),
    /// Those of the latter who are under this top-level transaction, again.
    Family(Serial),
    /// Those who give up when the last locked match goes, again.
    IfExists,
}

#[derive(Debug)]
pub struct Waiter {
    pub call: Call,
    pub under: Option<Lineage>,
    pub wait: Wait,
    pub until: Time,
    pub watches: WatchKeys,
}

impl Waiter {
    pub(super) fn lanes(&self) -> impl Iterator<Item = (Lane, WaiterId)> + use<> {
        let mut lanes: SmallVec<[Lane; 3]> = smallvec![];
        if self.call.is_peek() {
            lanes.push(Lane::Peek(self.call.want()));
        } else {
            lanes.push(Lane::Lock(self.call.want()));
            lanes.extend(self.under.as_ref().map(|under| Lane::Family(under.root())));
        }
        lanes.extend(self.call.is_if_exists().then_some(Lane::IfExists));
        let id = self.call.id;
        lanes.into_iter().map(move |lane| (lane, id))
    }

    pub fn bytes(&self) -> usize {
        let op = &self.call.op;
        let entries = op.entries().map(|entry| entry.body().len() + entry.shape().encoded().len());
        op.templates().iter().map(template_bytes).chain(entries).sum()
    }

    /// The transaction whose end ends this wait.
    pub fn transaction(&self) -> Option<Serial> {
        match self.wait {
            Wait::CallResult(serial) => Some(serial),
            _ => self.under.as_ref().map(Lineage::own),
        }
    }

    /// A commit or abort cannot be refused or called off once it has begun.
    pub fn is_ending_a_transaction(&self) -> bool {
        matches!(self.call.op, Op::Commit { .. } | Op::Abort { .. })
    }

    /// Listeners have a limit of their own.
    pub fn counts_as_blocked(&self) -> bool {
        !matches!(self.wait, Wait::Event(_) | Wait::Demand) && !self.is_ending_a_transaction()
    }
}
