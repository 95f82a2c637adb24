//! Tells participants a decided outcome until they have acted on it.

use std::collections::BTreeSet;
use std::time::Duration;

use space_core::ids::{Level, Serial};
use space_core::wire::{Failure, Order, ParticipantName, Reply, Span};
use space_core::{TransactionError, TransactionId};

use crate::engine::ending::Ending;
use crate::engine::operations::state::{Engine, Timer};
use crate::engine::operations::step::{CallResult, Step};
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::time::Time;
use crate::engine::transactions::Completion;
use crate::engine::waiting::{Call, Wait};

/// Only a top-level commit must get through. After this long, any other outcome is left for the
/// participants to ask about.
const TELL_FOR: Duration = Duration::from_secs(60);

/// The end of a child waits this long for its participants even without being asked to, so that the
/// parent's next call finds the child's work in place, or undone.
const CHILD_WAIT: Duration = Duration::from_secs(1);

/// The end of any transaction waits this long for the other partitions, or a program would miss its own write.
const PARTITION_WAIT: Duration = Duration::from_secs(10);

impl Engine {
    /// Tells participants the outcome until each has confirmed it. For a top-level commit, this is
    /// the manager's commit point (TX.2.8).
    pub(in crate::engine::operations) fn complete(
        &mut self,
        id: &TransactionId,
        order: Order,
        participants: BTreeSet<ParticipantName>,
    ) {
        if participants.is_empty() {
            return;
        }
        participants.iter().for_each(|name| self.demand(name, id, order, false));
        let (serial, is_commit) = (id.lease().serial, order == Order::Commit);
        let give_up_at =
            if is_commit && id.parent().is_none() { Time::NEVER } else { self.now.after(TELL_FOR) };
        let completion = Completion {
            id: id.clone(),
            ending: match order {
                Order::Abort(cause) => Ending::Aborted(cause),
                _ => Ending::Committed,
            },
            unconfirmed: participants,
            waiters: BTreeSet::new(),
            since: self.now,
            give_up_at,
        };
        if completion.is_stored() {
            self.recorder.record(Urgency::Always, || Effect::of_completion(&completion));
        }
        self.timers.add(give_up_at, Timer::Completion(serial));
        self.completions.insert(completion);
    }

    pub(super) fn confirm(&mut self, level: Level, name: &ParticipantName) {
        self.mailboxes.withdraw(name, level);
        if self.completions.confirm(level.lease.serial, name) {
            self.drop_completion(level.lease.serial);
        }
    }

    pub(in crate::engine::operations) fn time_out_completion(&mut self, serial: Serial) {
        match self.completions.get(serial) {
            Some(completion) if !completion.waiters.is_empty() => {
                let later = self.now.after(TELL_FOR);
                self.timers.reschedule(completion.give_up_at, later, Timer::Completion(serial));
                self.completions.postpone(serial, later);
            }
            _ => self.drop_completion(serial),
        }
    }

    pub(super) fn drop_completion(&mut self, serial: Serial) {
        let Some(completion) = self.completions.remove(serial) else { return };
        completion
            .unconfirmed
            .iter()
            .for_each(|name| self.mailboxes.withdraw(name, completion.id.level()));
        self.timers.remove(completion.give_up_at, Timer::Completion(serial));
        if completion.is_stored() {
            // If this is lost, the participants are merely told again.
            self.recorder.record(Urgency::Lazy, || Effect::Resolved(serial));
        }
        completion.waiters.iter().for_each(|id| self.waiters.retry_knowing(*id, completion.ending));
    }

    /// Gives the result of a commit or abort, once the participants have acted or `wait` is over (TX.2.5).
    pub(super) fn await_completion(
        &self,
        call: &Call,
        id: &TransactionId,
        wait: Option<Span>,
        result: Result<(), Failure>,
    ) -> CallResult {
        if let Some(completion) = self.completions.find(id.level()) {
            let is_partition = |name: &ParticipantName| matches!(name, ParticipantName::Space(space) if self.is_partition(*space));
            let by_default = match id.parent() {
                _ if completion.unconfirmed.iter().any(is_partition) => {
                    completion.since.after(PARTITION_WAIT)
                }
                Some(_) => completion.since.after(CHILD_WAIT),
                None => self.now,
            };
            let until = wait.map_or(by_default, |wait| call.arrived.after(wait));
            if until > self.now {
                return Ok(Step::Wait(Wait::Completion(id.lease().serial), until));
            } else if wait.is_some() {
                return Err(TransactionError::timeout_expired(completion.is_commit()).into());
            }
        }
        result.map(|()| Step::Changed(Reply::Done))
    }
}
