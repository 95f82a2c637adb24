//! Transactions that have been decided, until their participants have acted on the outcome.

use std::collections::{BTreeMap, BTreeSet};

use space_core::ids::{Level, Serial};
use space_core::wire::ParticipantName;
use space_core::{Doubt, InDoubt, TransactionId};

use crate::engine::ending::Ending;
use crate::engine::ids::WaiterId;
use crate::engine::time::Time;

#[derive(Debug)]
pub struct Completion {
    pub id: TransactionId,
    pub ending: Ending,
    pub unconfirmed: BTreeSet<ParticipantName>,
    pub waiters: BTreeSet<WaiterId>,
    pub since: Time,
    pub give_up_at: Time,
}

impl Completion {
    pub fn is_commit(&self) -> bool {
        !matches!(self.ending, Ending::Aborted(_))
    }

    pub fn is_stored(&self) -> bool {
        self.give_up_at == Time::NEVER
    }
}

#[derive(Debug, Default)]
pub struct Completions(BTreeMap<Serial, Completion>);

impl Completions {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn find(&self, level: Level) -> Option<&Completion> {
        self.0.get(&level.lease.serial).filter(|completion| completion.id.level() == level)
    }

    pub fn is_committing(&self, level: Level) -> bool {
        self.find(level).is_some_and(|completion| completion.is_commit())
    }

    pub fn in_doubt(&self, now: Time) -> impl Iterator<Item = InDoubt> {
        self.stored().map(move |completion| {
            let names = completion.unconfirmed.iter().map(ToString::to_string).collect();
            InDoubt::new(
                completion.id.clone(),
                Doubt::Unconfirmed(names),
                completion.since.until(now).into(),
            )
        })
    }

    pub fn get(&self, serial: Serial) -> Option<&Completion> {
        self.0.get(&serial)
    }

    /// The top-level commits, which must get through whatever happens.
    pub fn stored(&self) -> impl Iterator<Item = &Completion> {
        self.0.values().filter(|completion| completion.is_stored())
    }

    pub fn insert(&mut self, completion: Completion) {
        self.0.insert(completion.id.lease().serial, completion);
    }

    pub fn remove(&mut self, serial: Serial) -> Option<Completion> {
        self.0.remove(&serial)
    }

    /// True if this participant was the last.
    pub fn confirm(&mut self, serial: Serial, name: &ParticipantName) -> bool {
        self.0.get_mut(&serial).is_some_and(|completion| {
            completion.unconfirmed.remove(name);
            completion.unconfirmed.is_empty()
        })
    }

    pub fn postpone(&mut self, serial: Serial, give_up_at: Time) {
        self.0.entry(serial).and_modify(|completion| completion.give_up_at = give_up_at);
    }

    pub fn add_waiter(&mut self, serial: Serial, id: WaiterId) {
        self.0.entry(serial).and_modify(|completion| _ = completion.waiters.insert(id));
    }

    pub fn remove_waiter(&mut self, serial: Serial, id: WaiterId) {
        self.0.entry(serial).and_modify(|completion| _ = completion.waiters.remove(&id));
    }
}
