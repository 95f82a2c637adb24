//! All open transactions, and the ids that clients hold in advance.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Index;

use hashbrown::HashMap;
use space_core::TransactionId;
use space_core::ids::{LeaseId, Level, Serial};
use space_core::wire::Span;

use super::manager::Manager;
use super::participant::Participant;
use super::transaction::{JobFailure, Phase, Role, Transaction};
use crate::engine::collections::FewSet;
use crate::engine::ids::{CallKey, ClientKey, WaiterId};
use crate::engine::store::{Lineage, Slot};
use crate::engine::time::Time;

#[derive(Debug, Default)]
pub struct Transactions {
    open: HashMap<Serial, Box<Transaction>>,
    /// Ids that have not been used yet, with their client and the lease that they will get.
    reserved: HashMap<Serial, (ClientKey, Span)>,
    /// Those that other spaces manage.
    foreign: BTreeMap<Level, Serial>,
    /// Those that may now be able to take their next step.
    to_advance: BTreeSet<Serial>,
}

impl Index<Serial> for Transactions {
    type Output = Transaction;

    fn index(&self, serial: Serial) -> &Transaction {
        &self.open[&serial]
    }
}

/// Which are open, and how far each has got.
impl Transactions {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn get(&self, serial: Serial) -> Option<&Transaction> {
        self.open.get(&serial).map(Box::as_ref)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Transaction> {
        self.open.values().map(Box::as_ref)
    }

    pub fn find(&self, level: Level) -> Option<&Transaction> {
        let own =
            self.get(level.lease.serial).filter(|transaction| transaction.id.level() == level);
        own.or_else(|| self.get(*self.foreign.get(&level)?))
    }

    /// When the lease of an active transaction that this space manages ends.
    pub fn deadline(&self, id: LeaseId) -> Option<Time> {
        let transaction = self.get(id.serial).filter(|transaction| transaction.id.lease() == id)?;
        (transaction.is_active() && matches!(transaction.role, Role::Manager(_)))
            .then_some(transaction.deadline)
    }

    /// Those that outlast a restart.
    pub fn stored(&self) -> impl Iterator<Item = &Transaction> {
        self.iter().filter(|transaction| transaction.is_stored())
    }

    pub fn open(
        &mut self,
        serial: Serial,
        id: TransactionId,
        parent: Option<&Lineage>,
        role: Role,
        now: Time,
    ) -> Lineage {
        let lineage = Lineage::new(parent, serial);
        if let Some(parent) = parent {
            self.change(parent.own()).children.insert(serial);
        }
        if let Role::Participant(_) = role {
            self.foreign.insert(id.level(), serial);
        }
        let transaction = Transaction {
            id,
            lineage: lineage.clone(),
            phase: Phase::Active,
            role,
            deadline: Time::NEVER,
            began: now,
            since: now,
            children: BTreeSet::new(),
            entries: FewSet::default(),
            deliveries: FewSet::default(),
            job_failure: None,
            waiters: BTreeSet::new(),
            registrations: BTreeSet::new(),
            given_up: BTreeSet::new(),
        };
        self.open.insert(serial, Box::new(transaction));
        lineage
    }

    pub fn remove(&mut self, serial: Serial) -> Box<Transaction> {
        let transaction = self.open.remove(&serial).expect("only an open transaction ends");
        if let Role::Participant(_) = transaction.role {
            self.foreign.remove(&transaction.id.level());
        }
        if let Some(parent) = transaction.lineage.parent() {
            self.change(parent).children.remove(&serial);
            self.to_advance.insert(parent);
        }
        transaction
    }

    pub fn set_phase(&mut self, serial: Serial, phase: Phase, since: Time) {
        let transaction = self.change(serial);
        (transaction.phase, transaction.since) = (phase, since);
    }

    /// Gives the old one.
    pub fn replace_deadline(&mut self, serial: Serial, deadline: Time) -> Time {
        mem::replace(&mut self.change(serial).deadline, deadline)
    }

    pub fn manager_mut(&mut self, serial: Serial) -> &mut Manager {
        match &mut self.change(serial).role {
            Role::Manager(manager) => manager,
            Role::Participant(_) => unreachable!("this space began the transaction"),
        }
    }

    pub fn participant_mut(&mut self, serial: Serial) -> &mut Participant {
        match &mut self.change(serial).role {
            Role::Participant(participant) => participant,
            Role::Manager(_) => unreachable!("another space began the transaction"),
        }
    }

    /// Notes that a transaction may now be able to take its next step.
    pub fn advance_soon(&mut self, serial: Serial) {
        self.to_advance.insert(serial);
    }

    pub fn pop_to_advance(&mut self) -> Option<Serial> {
        self.to_advance.pop_first()
    }

    pub fn set_job_failure(&mut self, serial: Serial, failure: JobFailure) {
        self.change(serial).job_failure = Some(failure);
    }

    pub fn note_given_up(&mut self, root: Serial, descendant: Level) {
        self.change_if_open(root, |top| top.given_up.insert(descendant));
    }

    #[inline]
    fn change(&mut self, serial: Serial) -> &mut Transaction {
        self.open.get_mut(&serial).expect("nothing refers to a transaction once it has ended")
    }

    /// A transaction that is ending has left the table before it lets go of what it holds.
    #[inline]
    fn change_if_open<T>(&mut self, serial: Serial, change: impl FnOnce(&mut Transaction) -> T) {
        if let Some(transaction) = self.open.get_mut(&serial) {
            change(transaction);
        }
    }
}

/// What each holds.
impl Transactions {
    pub fn add_entry(&mut self, serial: Serial, slot: Slot) {
        self.change(serial).entries.insert(slot);
    }

    pub fn remove_entry(&mut self, serial: Serial, slot: Slot) {
        self.change_if_open(serial, |transaction| transaction.entries.remove(slot));
    }

    pub fn take_entries(&mut self, serial: Serial) -> FewSet<Slot> {
        mem::take(&mut self.change(serial).entries)
    }

    pub fn add_delivery(&mut self, serial: Serial, call: CallKey, slot: Slot) {
        let transaction = self.change(serial);
        transaction.entries.insert(slot);
        transaction.deliveries.insert((call, slot));
    }

    pub fn settle_delivery(
        &mut self,
        serial: Serial,
        call: CallKey,
        slot: Slot,
        is_still_held: bool,
    ) {
        let transaction = self.change(serial);
        transaction.deliveries.remove((call, slot));
        if !is_still_held {
            transaction.entries.remove(slot);
        }
        self.advance_soon(serial);
    }

    pub fn add_waiter(&mut self, serial: Serial, id: WaiterId) {
        self.change(serial).waiters.insert(id);
    }

    pub fn remove_waiter(&mut self, serial: Serial, id: WaiterId) {
        self.change_if_open(serial, |transaction| transaction.waiters.remove(&id));
    }

    pub fn take_waiters(&mut self, serial: Serial) -> BTreeSet<WaiterId> {
        mem::take(&mut self.change(serial).waiters)
    }

    pub fn add_registration(&mut self, serial: Serial, registration: Serial) {
        self.change(serial).registrations.insert(registration);
    }

    pub fn remove_registration(&mut self, serial: Serial, registration: Serial) {
        self.change_if_open(serial, |transaction| transaction.registrations.remove(&registration));
    }
}

/// Ids that are held in advance.
impl Transactions {
    pub fn reserved_len(&self) -> usize {
        self.reserved.len()
    }

    pub fn reserve(&mut self, serial: Serial, client: ClientKey, lease: Span) {
        self.reserved.insert(serial, (client, lease));
    }

    /// The client that holds an unused id, and the lease that it will get.
    pub fn reserved(&self, serial: Serial) -> Option<(ClientKey, Span)> {
        self.reserved.get(&serial).copied()
    }

    pub fn unreserve(&mut self, serial: Serial) {
        self.reserved.remove(&serial);
    }
}
