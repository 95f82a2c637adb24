//! One call that waits, and what for.

use smallvec::{SmallVec, smallvec};
use space_core::ids::Serial;
use space_core::wire::Op;

use super::call::Call;
use super::watches::{WatchKey, WatchKeys, template_bytes};

use crate::engine::store::{Lineage, Need, Reach, Slot, Want};
use crate::engine::time::Time;

/// What a call waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// An entry that it may have.
    Match,
    /// Its worker's other take, which waits for the same, to be served.
    Turn,
    /// Background work, or an older call that waits for some. It is retried after each step of that.
    Backlog,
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    /// Those who leave the entry as it is.
    Peek(Need),
    /// Those who lock or remove it, or wait for its writer.
    Lock(Need),
    /// Those of the latter who are under this top-level transaction, again.
    Family(Serial),
    /// Those whose wait can end although they get no entry, again.
    Reviewed(Review),
}

/// When a waiter must look again, although it has been shown nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Review {
    /// An `if_exists` lookup, when the last locked match in its reach has gone.
    LastLock(Reach),
    /// A conditional write, when any match has changed.
    AnyChange,
}

impl Review {
    pub(super) const ALL: [Self; 3] =
        [Self::LastLock(Reach::Due), Self::LastLock(Reach::All), Self::AnyChange];

    pub(super) fn lane(self) -> (Stage, Lane) {
        (Stage::Parked, Lane::Reviewed(self))
    }
}

/// How far a waiter has got with the entries that were there before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stage {
    /// It has found none, and is shown each that changes.
    Parked,
    /// It does not know yet. No younger call may have an entry that it could.
    Searching,
}

#[derive(Debug)]
pub struct Waiter {
    pub call: Call,
    pub under: Option<Lineage>,
    pub wait: Wait,
    pub until: Time,
    pub watches: WatchKeys,
    /// Set while it waits for a group's head.
    pub grouping: Option<WatchKey>,
}

impl Waiter {
    /// None, unless entries concern it.
    pub(super) fn lanes(&self) -> SmallVec<[(Stage, Lane); 3]> {
        let stage = match self.wait {
            Wait::Match => Stage::Parked,
            Wait::Backlog if self.call.competes() => Stage::Searching,
            _ => return smallvec![],
        };
        let mut lanes = SmallVec::new();
        if self.call.is_peek() {
            lanes.push((stage, Lane::Peek(self.call.need())));
        } else {
            lanes.push((stage, Lane::Lock(self.call.need())));
            lanes.extend(self.under.as_ref().map(|under| (stage, Lane::Family(under.root()))));
        }
        lanes.extend(self.review().map(Review::lane));
        lanes
    }

    /// `None` unless it waits only while some match is locked.
    pub(super) fn review(&self) -> Option<Review> {
        match self.call.need() {
            _ if self.wait != Wait::Match => None,
            Need { want: Want::Absence(_), .. } => Some(Review::AnyChange),
            Need { reach, .. } => self.call.is_if_exists().then_some(Review::LastLock(reach)),
        }
    }

    pub fn bytes(&self) -> usize {
        let (op, seen) = (&self.call.op, self.call.seen.as_ref().map(|seen| &seen.1));
        let entries = op
            .entries()
            .chain(seen)
            .map(|entry| entry.body().len() + entry.shape().encoded().len() + 64);
        let leases = if let Op::Renew { leases, .. } = op { size_of_val(&leases[..]) } else { 0 };
        let grouping = op.templates().iter().take(op.is_grouped().into()).map(template_bytes);
        size_of::<Self>()
            + leases
            + op.templates()
                .iter()
                .map(template_bytes)
                .chain(grouping)
                .chain(entries)
                .sum::<usize>()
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
        !matches!(self.call.op, Op::NextEvents { .. } | Op::Attend { .. })
            && !self.is_ending_a_transaction()
    }
}
