//! Transactions that have been decided, until their participants have acted on the outcome.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use space_core::__private::{Failure, Level, Order, ParticipantName, Reply, Serial, Span};
use space_core::{Doubt, InDoubt, TransactionError, TransactionId};

use crate::engine::calls::{Call, Outcome, Step};
use crate::engine::effects::{Effect, Urgency};
use crate::engine::time::Time;
use crate::engine::waiters::Wait;
use crate::engine::{Engine, Timer, WaiterId};

/// Only a top-level commit must get through. After this long, any other outcome is left for the
/// participants to ask about.
const PERSISTENCE: Duration = Duration::from_secs(60);

/// The end of a child waits this long for its participants even without being asked to, so that the
/// parent's next call finds the child's work in place, or undone.
const CHILD_COURTESY: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Completion {
    id: TransactionId,
    is_commit: bool,
    unconfirmed: BTreeSet<ParticipantName>,
    waiters: BTreeSet<WaiterId>,
    since: Time,
    give_up_at: Time,
}

impl Completion {
    fn is_stored(&self) -> bool {
        self.give_up_at == Time::NEVER
    }

    fn effect(&self) -> Effect {
        Effect::Decided(self.id.clone(), self.unconfirmed.iter().cloned().collect())
    }
}

#[derive(Debug, Default)]
pub struct Completions(BTreeMap<Serial, Completion>);

impl Completions {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    fn find(&self, level: Level) -> Option<&Completion> {
        self.0.get(&level.lease.serial).filter(|completion| completion.id.level() == level)
    }

    pub fn is_committing(&self, level: Level) -> bool {
        self.find(level).is_some_and(|completion| completion.is_commit)
    }

    pub fn waiters(&mut self, serial: Serial) -> Option<&mut BTreeSet<WaiterId>> {
        self.0.get_mut(&serial).map(|completion| &mut completion.waiters)
    }

    pub fn effects(&self) -> impl Iterator<Item = Effect> {
        self.0.values().filter(|completion| completion.is_stored()).map(Completion::effect)
    }

    pub fn in_doubt(&self, now: Time) -> impl Iterator<Item = InDoubt> {
        self.0.values().filter(|completion| completion.is_stored()).map(move |completion| {
            let names = completion.unconfirmed.iter().map(ToString::to_string).collect();
            InDoubt::new(
                completion.id.clone(),
                Doubt::Unconfirmed(names),
                completion.since.until(now).into(),
            )
        })
    }
}

impl Engine {
    /// Tells participants the outcome until each has confirmed it. For a top-level commit, this is
    /// the manager's commit point (TX.2.8).
    pub(in crate::engine) fn complete(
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
        let give_up_at = if is_commit && id.parent().is_none() {
            Time::NEVER
        } else {
            self.now.after(PERSISTENCE)
        };
        let completion = Completion {
            id: id.clone(),
            is_commit,
            unconfirmed: participants,
            waiters: BTreeSet::new(),
            since: self.now,
            give_up_at,
        };
        if completion.is_stored() {
            self.recorder.record(Urgency::Always, || completion.effect());
        }
        self.timers.add(give_up_at, Timer::Completion(serial));
        self.completions.0.insert(serial, completion);
    }

    pub(super) fn confirm(&mut self, level: Level, name: &ParticipantName) {
        self.mailboxes.withdraw(name, level);
        if let Some(completion) = self.completions.0.get_mut(&level.lease.serial) {
            completion.unconfirmed.remove(name);
            if completion.unconfirmed.is_empty() {
                self.drop_completion(level.lease.serial);
            }
        }
    }

    pub(in crate::engine) fn time_out_completion(&mut self, serial: Serial) {
        match self.completions.0.get_mut(&serial) {
            Some(completion) if !completion.waiters.is_empty() => {
                self.timers.change(
                    &mut completion.give_up_at,
                    self.now.after(PERSISTENCE),
                    Timer::Completion(serial),
                );
            }
            _ => self.drop_completion(serial),
        }
    }

    pub(super) fn drop_completion(&mut self, serial: Serial) {
        let Some(completion) = self.completions.0.remove(&serial) else { return };
        completion
            .unconfirmed
            .iter()
            .for_each(|name| self.mailboxes.withdraw(name, completion.id.level()));
        self.timers.remove(completion.give_up_at, Timer::Completion(serial));
        if completion.is_stored() {
            // If this is lost, the participants are merely told again.
            self.recorder.record(Urgency::Lazy, || Effect::Resolved(serial));
        }
        self.waiters.to_retry.extend(completion.waiters);
    }

    /// Gives the result of a commit or abort, once the participants have acted or `wait` is over (TX.2.5).
    pub(super) fn await_completion(
        &self,
        call: &Call,
        id: &TransactionId,
        wait: Option<Span>,
        result: Result<(), Failure>,
    ) -> Outcome {
        if let Some(completion) = self.completions.find(id.level()) {
            let courtesy = if id.parent().is_some() {
                completion.since.after(CHILD_COURTESY)
            } else {
                self.now
            };
            let until = wait.map_or(courtesy, |wait| call.arrived.after(wait));
            if until > self.now {
                return Ok(Step::Wait(Wait::Completion(id.lease().serial), until));
            } else if wait.is_some() {
                return Err(TransactionError::timeout_expired(completion.is_commit).into());
            }
        }
        result.map(|()| Step::Changed(Reply::Done))
    }
}
