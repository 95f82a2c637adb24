//! The demands that participants have yet to answer.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use space_core::__private::{Demand, Level, MAX_BATCH, Order, ParticipantName, Reply, Span};
use space_core::{TransactionId, Vote};

use crate::engine::calls::{Outcome, Step};
use crate::engine::time::{Schedule, Time};
use crate::engine::waiters::Wait;
use crate::engine::{Engine, WaiterId};

const REPEAT_EVERY: Duration = Duration::from_secs(1);

/// How long an attendant leaves a demand to a newer one. It is most likely from before a crash.
const DEFERENCE: Duration = Duration::from_millis(200);

/// A deeply nested transaction has a long id, so a reply has fewer demands than events.
const DEMANDS_PER_REPLY: usize = MAX_BATCH / 4;

#[derive(Debug, Default)]
struct Mailbox {
    /// Each with the time at which it is next handed out.
    demands: BTreeMap<Level, (Demand, Time)>,
    due: Schedule<Level>,
    /// The calls that wait for demands.
    attendants: BTreeSet<WaiterId>,
}

#[derive(Debug, Default)]
pub struct Mailboxes(BTreeMap<ParticipantName, Mailbox>);

impl Mailboxes {
    pub fn add_attendant(&mut self, name: &ParticipantName, waiter: WaiterId) {
        self.0.entry(name.clone()).or_default().attendants.insert(waiter);
    }

    pub fn remove_attendant(&mut self, name: &ParticipantName, waiter: WaiterId) {
        self.change(name, |mailbox| mailbox.attendants.remove(&waiter));
    }

    pub fn withdraw(&mut self, name: &ParticipantName, level: Level) {
        self.change(name, |mailbox| {
            mailbox.demands.remove(&level).map(|(_, due)| mailbox.due.remove(due, level))
        });
    }

    /// Whether the participant cannot have seen what it is asked about this transaction.
    pub fn is_unfetched(&self, name: &ParticipantName, level: Level) -> bool {
        self.0
            .get(name)
            .and_then(|mailbox| mailbox.demands.get(&level))
            .is_some_and(|(demand, _)| !demand.is_repeat)
    }

    fn change<T>(&mut self, name: &ParticipantName, change: impl FnOnce(&mut Mailbox) -> T) {
        if let Some(mailbox) = self.0.get_mut(name) {
            change(mailbox);
            if mailbox.demands.is_empty() && mailbox.attendants.is_empty() {
                self.0.remove(name);
            }
        }
    }

    #[cfg(test)]
    pub fn has_demands(&self) -> bool {
        self.0.values().any(|mailbox| !mailbox.demands.is_empty())
    }
}

impl Engine {
    /// Replaces whatever the participant was last asked about this transaction.
    pub(super) fn demand(
        &mut self,
        name: &ParticipantName,
        transaction: &TransactionId,
        order: Order,
        is_repeat: bool,
    ) {
        let level = transaction.level();
        self.mailboxes.withdraw(name, level);
        let mailbox = self.mailboxes.0.entry(name.clone()).or_default();
        mailbox.demands.insert(
            level,
            (Demand { transaction: transaction.clone(), order, is_repeat }, self.now),
        );
        mailbox.due.add(self.now, level);
        self.waiters.to_retry.extend(&mailbox.attendants);
    }

    pub(in crate::engine) fn attend(
        &mut self,
        waiter: WaiterId,
        name: &ParticipantName,
    ) -> Outcome {
        let Some(mailbox) = self.mailboxes.0.get_mut(name) else {
            return Ok(Step::Wait(Wait::Demand, Time::NEVER));
        };
        let is_newest = mailbox.attendants.last().is_none_or(|other| *other < waiter);
        let (lateness, mut demands) =
            (if is_newest { Span::ZERO } else { DEFERENCE.into() }, Vec::new());
        while demands.len() < DEMANDS_PER_REPLY
            && let Some(level) = mailbox.due.pop_due(Time(self.now.0.saturating_sub(lateness.0)))
            && let Some((demand, due)) = mailbox.demands.get_mut(&level)
        {
            demands.push(demand.clone());
            (demand.is_repeat, *due) = (true, self.now.after(REPEAT_EVERY));
            mailbox.due.add(*due, level);
        }
        Ok(if demands.is_empty() {
            Step::Wait(Wait::Demand, mailbox.due.next().after(lateness))
        } else {
            Step::Answer(Reply::Demands(demands))
        })
    }

    /// Takes a participant's answer, unless it is to something that is no longer asked.
    pub(in crate::engine) fn take_answer(
        &mut self,
        name: &ParticipantName,
        answered: &Demand,
        vote: Vote,
    ) -> Outcome {
        let level = answered.transaction.level();
        let asked = self.mailboxes.0.get(name).and_then(|mailbox| mailbox.demands.get(&level));
        if asked.is_some_and(|(asked, _)| asked.order == answered.order) {
            match answered.order {
                Order::Prepare => self.count_vote(level.lease.serial, name, vote),
                Order::PrepareAndCommit => {
                    self.learn_outcome(level.lease.serial, vote, answered.is_repeat)
                }
                // "Unknown" means that it has finished, and forgotten.
                Order::Commit | Order::Abort(_) => self.confirm(level, name),
            }
        }
        Ok(Step::Answer(Reply::Done))
    }
}
