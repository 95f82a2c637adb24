//! Calls that wait, filed under what they wait for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;

use hashbrown::HashMap;
use smallvec::{SmallVec, smallvec};
use space_core::__private::{EncodedTemplate, Failure, Op, Reply, Serial};

use super::calls::Call;
use super::store::Slot;
use super::store::locks::{Hold, Lineage, Want};
use super::time::Time;
use super::watches::{WatchKey, WatchKeys, Watches};
use super::{CallKey, ClientKey, Engine, Timer};

/// What a waiting template counts as, with its names and its bookkeeping.
pub fn template_bytes(template: &EncodedTemplate) -> usize {
    template.size() + template.selector.encoded().len() + 512
}

/// Rises with a call's arrival, so the least is the oldest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WaiterId(u64);

impl WaiterId {
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);
}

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
    Outcome(Serial),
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
    until: Time,
    pub watches: WatchKeys,
}

impl Waiter {
    fn lanes(&self) -> impl Iterator<Item = (Lane, WaiterId)> + use<> {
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

    fn bytes(&self) -> usize {
        let op = &self.call.op;
        let entries = op.entries().map(|entry| entry.body().len() + entry.shape().encoded().len());
        op.templates().iter().map(template_bytes).chain(entries).sum()
    }

    /// The transaction whose end ends this wait.
    fn transaction(&self) -> Option<Serial> {
        match self.wait {
            Wait::Outcome(serial) => Some(serial),
            _ => self.under.as_ref().map(Lineage::own),
        }
    }

    /// A commit or abort cannot be refused or called off once it has begun.
    fn is_ending_a_transaction(&self) -> bool {
        matches!(self.call.op, Op::Commit { .. } | Op::Abort { .. })
    }

    /// Listeners have a limit of their own.
    fn counts_as_blocked(&self) -> bool {
        !matches!(self.wait, Wait::Event(_) | Wait::Demand) && !self.is_ending_a_transaction()
    }
}

#[derive(Debug, Default)]
pub struct Waiters {
    parked: HashMap<WaiterId, Waiter>,
    last_id: u64,
    /// What the parked calls count as toward their share of the memory.
    pub bytes: usize,
    pub watches: Watches<(Lane, WaiterId)>,
    /// How many wait in an `IfExists` lane.
    pub if_exists: usize,
    deferred: BTreeSet<WaiterId>,
    renewals: BTreeSet<(Serial, WaiterId)>,
    /// Entries that a waiter may now be able to have, in their order.
    pub changed: BTreeMap<Serial, Slot>,
    /// Templates whose last locked match may have gone.
    pub in_doubt: BTreeSet<WatchKey>,
    /// Waiters that are to run again. Some may have been answered since.
    pub to_retry: BTreeSet<WaiterId>,
}

impl Waiters {
    pub fn len(&self) -> usize {
        self.parked.len()
    }

    pub fn get(&self, id: WaiterId) -> Option<&Waiter> {
        self.parked.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        self.parked.values()
    }

    pub fn new_id(&mut self) -> WaiterId {
        self.last_id += 1;
        WaiterId(self.last_id)
    }

    /// The waiters of one template in one lane, oldest first.
    pub fn lane(&self, watch: WatchKey, lane: Lane) -> impl Iterator<Item = WaiterId> {
        self.watches
            .members(watch)
            .range((lane, WaiterId::MIN)..=(lane, WaiterId::MAX))
            .map(|(_, id)| *id)
    }

    pub fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub fn retry_deferred(&mut self) {
        self.to_retry.extend(&self.deferred);
    }

    pub fn retry_renewals_of(&mut self, entry: Serial) {
        let renewals = self.renewals.range((entry, WaiterId::MIN)..=(entry, WaiterId::MAX));
        self.to_retry.extend(renewals.map(|(_, id)| id));
    }
}

impl Index<WaiterId> for Waiters {
    type Output = Waiter;

    fn index(&self, id: WaiterId) -> &Waiter {
        super::count_look();
        &self.parked[&id]
    }
}

impl Engine {
    pub(super) fn park(&mut self, call: Call, wait: Wait, until: Time) {
        let (key, id) = (call.key, call.id);
        let under = call
            .op
            .under()
            .and_then(|id| self.transactions.find(id.level()))
            .map(|transaction| transaction.lineage.clone());
        let mut waiter = Waiter { call, under, wait, until, watches: WatchKeys::new() };
        if let Err(failure) = self.check_room(&waiter) {
            self.withdraw_offer(&waiter);
            return self.reply(key, Reply::Failed(failure));
        }
        let client = &mut self.clients[key.client];
        client.waiting.insert(key.request, id);
        client.blocked += usize::from(waiter.counts_as_blocked());
        match wait {
            Wait::Match => {
                waiter.watches =
                    self.waiters.watches.add_all(waiter.call.op.templates(), || waiter.lanes());
                self.waiters.if_exists += usize::from(waiter.call.is_if_exists());
                if waiter.under.is_some() && !waiter.call.is_peek() {
                    self.watch_for_deadlock(id);
                }
            }
            Wait::Store => drop(self.waiters.deferred.insert(id)),
            Wait::SignOfLife => drop(client.passed_over.insert(id)),
            Wait::Settlement(entry) => drop(self.waiters.renewals.insert((entry, id))),
            Wait::Event(registration) => self.registrations.set_listener(registration, Some(id)),
            Wait::Completion(serial) => self
                .completions
                .waiters(serial)
                .into_iter()
                .for_each(|waiters| _ = waiters.insert(id)),
            Wait::Demand => {
                if let Op::Attend { participant } = &waiter.call.op {
                    self.mailboxes.add_attendant(participant, id);
                }
            }
            Wait::Claim(_) | Wait::Outcome(_) | Wait::Peer => {}
        }
        if let Some(transaction) = waiter.transaction() {
            self.transactions[transaction].waiters.insert(id);
        }
        self.timers.add(until, Timer::Waiter(id));
        self.waiters.bytes += waiter.bytes();
        self.waiters.parked.insert(id, waiter);
    }

    fn check_room(&self, waiter: &Waiter) -> Result<(), Failure> {
        if waiter.counts_as_blocked()
            && self.clients[waiter.call.key.client].blocked >= self.limits.blocked_calls
        {
            return Err(Failure::limit("blocked_calls", self.limits.blocked_calls));
        }
        self.check_room_for_waiting(waiter.bytes())
    }

    pub(super) fn check_room_for_waiting(&self, bytes: usize) -> Result<(), Failure> {
        let used = self.waiters.bytes + self.registrations.template_bytes();
        if bytes > 0 && used + bytes > self.limits.side_memory_bytes() {
            return Err(Failure::limit("memory_bytes", self.limits.memory_bytes));
        }
        Ok(())
    }

    /// Takes a waiter out of everything that `park` put it in.
    pub(super) fn unpark(&mut self, id: WaiterId) -> (Call, Option<Lineage>) {
        let waiter = self.waiters.parked.remove(&id).expect("only parked waiters are filed");
        let client = &mut self.clients[waiter.call.key.client];
        client.waiting.remove(&waiter.call.key.request);
        client.blocked -= usize::from(waiter.counts_as_blocked());
        match waiter.wait {
            Wait::Match => {
                waiter
                    .watches
                    .iter()
                    .for_each(|watch| self.waiters.watches.remove(*watch, waiter.lanes()));
                self.waiters.if_exists -= usize::from(waiter.call.is_if_exists());
                self.deadlocks.candidates.remove(&id);
            }
            Wait::Store => drop(self.waiters.deferred.remove(&id)),
            Wait::SignOfLife => drop(client.passed_over.remove(&id)),
            Wait::Settlement(entry) => drop(self.waiters.renewals.remove(&(entry, id))),
            Wait::Event(registration) => self.registrations.set_listener(registration, None),
            Wait::Claim(_) => self.withdraw_offer(&waiter),
            Wait::Completion(serial) => self
                .completions
                .waiters(serial)
                .into_iter()
                .for_each(|waiters| _ = waiters.remove(&id)),
            Wait::Demand => {
                if let Op::Attend { participant } = &waiter.call.op {
                    self.mailboxes.remove_attendant(participant, id);
                }
            }
            Wait::Outcome(_) | Wait::Peer => {}
        }
        if let Some(transaction) =
            waiter.transaction().and_then(|serial| self.transactions.get_mut(serial))
        {
            transaction.waiters.remove(&id);
        }
        self.timers.remove(waiter.until, Timer::Waiter(id));
        self.waiters.bytes -= waiter.bytes();
        (waiter.call, waiter.under)
    }

    fn withdraw_offer(&mut self, waiter: &Waiter) {
        if let Wait::Claim(slot) = waiter.wait
            && self
                .store
                .try_record(slot)
                .is_some_and(|record| record.hold() == Some(Hold::Offered(waiter.call.id)))
        {
            self.relock(slot, |locks| locks.hold = None);
        }
    }

    /// Runs a waiter's call again.
    pub(super) fn resume(&mut self, id: WaiterId) {
        let (call, _) = self.unpark(id);
        self.run(call);
    }

    pub(super) fn fail_waiter(&mut self, id: WaiterId, failure: Failure) {
        let (call, _) = self.unpark(id);
        self.reply(call.key, Reply::Failed(failure));
    }

    pub(super) fn time_out(&mut self, id: WaiterId) {
        let waiter = &self.waiters[id];
        if let Wait::Claim(_) = waiter.wait {
            self.clients[waiter.call.key.client].mark_silent();
        }
        self.resume(id);
    }

    /// Drops a client's unanswered calls, except commits and aborts: those go on, and need their receipts.
    pub(super) fn drop_unanswered(&mut self, client: ClientKey) -> Vec<CallKey> {
        let expected = std::mem::take(&mut self.clients[client].expected);
        let mut waiting: Vec<_> = self.clients[client].waiting.values().copied().collect();
        waiting.retain(|id| !self.waiters[*id].is_ending_a_transaction());
        let dropped = waiting.into_iter().map(|id| self.unpark(id).0.key);
        dropped.chain(expected.into_iter().map(|request| CallKey { client, request })).collect()
    }
}
