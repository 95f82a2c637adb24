//! The demands that participants have yet to answer.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use space_core::ids::Level;
use space_core::wire::{Demand, MAX_BATCH, ParticipantName, Span};

use crate::engine::collections::Schedule;
use crate::engine::ids::WaiterId;
use crate::engine::time::Time;

const REPEAT_EVERY: Duration = Duration::from_secs(1);

/// How long a fetcher leaves a demand to a newer one. It is most likely from before a crash.
const LEAVE_TO_NEWER: Duration = Duration::from_millis(200);

/// A deeply nested transaction has a long id, so a reply has fewer demands than events.
const DEMANDS_PER_REPLY: usize = MAX_BATCH / 4;

#[derive(Debug, Default)]
struct Mailbox {
    /// Each with the time at which it is next handed out.
    demands: BTreeMap<Level, (Demand, Time)>,
    due: Schedule<Level>,
    /// The calls that wait for demands.
    fetchers: BTreeSet<WaiterId>,
}

#[derive(Debug, Default)]
pub struct Mailboxes(BTreeMap<ParticipantName, Mailbox>);

impl Mailboxes {
    pub fn add_fetcher(&mut self, name: &ParticipantName, waiter: WaiterId) {
        self.0.entry(name.clone()).or_default().fetchers.insert(waiter);
    }

    pub fn remove_fetcher(&mut self, name: &ParticipantName, waiter: WaiterId) {
        self.change(name, |mailbox| mailbox.fetchers.remove(&waiter));
    }

    /// Replaces whatever the participant was last asked about this transaction. Gives the calls to wake.
    pub fn post(
        &mut self,
        name: &ParticipantName,
        demand: Demand,
        now: Time,
    ) -> impl Iterator<Item = WaiterId> {
        let level = demand.transaction.level();
        self.withdraw(name, level);
        let mailbox = self.0.entry(name.clone()).or_default();
        mailbox.demands.insert(level, (demand, now));
        mailbox.due.add(now, level);
        mailbox.fetchers.iter().copied()
    }

    /// The demands that are due, or else when the next will be.
    pub fn fetch(
        &mut self,
        name: &ParticipantName,
        fetcher: WaiterId,
        now: Time,
    ) -> Result<Vec<Demand>, Time> {
        let mailbox = self.0.get_mut(name).ok_or(Time::NEVER)?;
        let is_newest = mailbox.fetchers.last().is_none_or(|other| *other < fetcher);
        let (lateness, mut demands) =
            (if is_newest { Span::ZERO } else { LEAVE_TO_NEWER.into() }, Vec::new());
        while demands.len() < DEMANDS_PER_REPLY
            && let Some(level) = mailbox.due.pop_due(Time(now.0.saturating_sub(lateness.0)))
            && let Some((demand, due)) = mailbox.demands.get_mut(&level)
        {
            demands.push(demand.clone());
            (demand.is_repeat, *due) = (true, now.after(REPEAT_EVERY));
            mailbox.due.add(*due, level);
        }
        if demands.is_empty() { Err(mailbox.due.next().after(lateness)) } else { Ok(demands) }
    }

    /// What the participant is being asked about this transaction.
    pub fn get(&self, name: &ParticipantName, level: Level) -> Option<&Demand> {
        Some(&self.0.get(name)?.demands.get(&level)?.0)
    }

    pub fn withdraw(&mut self, name: &ParticipantName, level: Level) {
        self.change(name, |mailbox| {
            mailbox.demands.remove(&level).map(|(_, due)| mailbox.due.remove(due, level))
        });
    }

    /// Whether the participant cannot have seen what it is asked about this transaction.
    pub fn is_unfetched(&self, name: &ParticipantName, level: Level) -> bool {
        self.get(name, level).is_some_and(|demand| !demand.is_repeat)
    }

    fn change<T>(&mut self, name: &ParticipantName, change: impl FnOnce(&mut Mailbox) -> T) {
        if let Some(mailbox) = self.0.get_mut(name) {
            change(mailbox);
            if mailbox.demands.is_empty() && mailbox.fetchers.is_empty() {
                self.0.remove(name);
            }
        }
    }

    #[cfg(test)]
    pub fn has_demands(&self) -> bool {
        self.0.values().any(|mailbox| !mailbox.demands.is_empty())
    }
}
