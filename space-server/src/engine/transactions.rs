//! The open transactions: what each holds here, and passing that on or undoing it.
//!
//! How one comes to its outcome is the business of `commit`.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::{Index, IndexMut};

use hashbrown::HashMap;
use smallvec::SmallVec;
use space_core::__private::{Failure, LeaseId, Level, Serial, Span};
use space_core::{AbortCause, TransactionError, TransactionId};

use super::commit::{Manager, Participant};
use super::effects::{Effect, Urgency};
use super::few::FewSet;
use super::jobs::Blame;
use super::outcomes::Ending;
use super::store::Slot;
use super::store::locks::{Lineage, path};
use super::time::Time;
use super::{CallKey, ClientKey, Engine, Timer, WaiterId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Active,
    /// It takes no more work, and waits for its deliveries and its children to be settled.
    Settling,
    /// Its manager, this space, waits for the participants or for the parent's manager.
    Voting,
    /// This space has voted to commit, or has left the outcome to a participant. It can no longer
    /// abort by itself.
    Bound,
}

#[derive(Debug)]
pub enum Role {
    Manager(Manager),
    Participant(Participant),
}

#[derive(Debug)]
pub struct Transaction {
    pub id: TransactionId,
    /// In this space's own serials, also where another space is the manager.
    pub lineage: Lineage,
    pub phase: Phase,
    pub role: Role,
    /// When its timer fires. What that means depends on its role and phase.
    pub deadline: Time,
    pub began: Time,
    /// When its phase began.
    pub since: Time,
    pub children: BTreeSet<Serial>,
    /// Each entry on which it has any lock.
    pub entries: FewSet<Slot>,
    pub deliveries: FewSet<(CallKey, Slot)>,
    pub blame: Option<Blame>,
    pub waiters: BTreeSet<WaiterId>,
    pub registrations: BTreeSet<Serial>,
    /// At the top level: other managers' descendants that this space has aborted by itself.
    pub given_up: BTreeSet<Level>,
}

impl Transaction {
    pub fn is_active(&self) -> bool {
        self.phase == Phase::Active
    }

    pub fn is_top_level(&self) -> bool {
        self.lineage.parent().is_none()
    }

    /// Whether it is stored, and so outlasts a restart.
    pub fn is_stored(&self) -> bool {
        self.phase == Phase::Bound && self.is_top_level()
    }
}

#[derive(Debug, Default)]
pub struct Transactions {
    open: HashMap<Serial, Box<Transaction>>,
    /// Ids that have not been used yet, with their client and the lease that they will get.
    pub reserved: HashMap<Serial, (ClientKey, Span)>,
    /// Those that other spaces manage.
    foreign: BTreeMap<Level, Serial>,
    /// Those that may now be able to take their next step.
    pub to_advance: BTreeSet<Serial>,
}

impl Transactions {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn get(&self, serial: Serial) -> Option<&Transaction> {
        self.open.get(&serial).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, serial: Serial) -> Option<&mut Transaction> {
        self.open.get_mut(&serial).map(Box::as_mut)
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
}

impl Index<Serial> for Transactions {
    type Output = Transaction;

    fn index(&self, serial: Serial) -> &Transaction {
        &self.open[&serial]
    }
}

impl IndexMut<Serial> for Transactions {
    fn index_mut(&mut self, serial: Serial) -> &mut Transaction {
        self.get_mut(serial).expect("nothing refers to a transaction once it has ended")
    }
}

impl Engine {
    pub(super) fn transactions_in_use(&self) -> usize {
        self.transactions.len() + self.transactions.reserved.len() + self.completions.len()
    }

    pub(super) fn check_room_for_transaction(
        &self,
        parent: Option<&Lineage>,
    ) -> Result<(), Failure> {
        if path(parent).len() >= self.limits.transaction_depth {
            return Err(Failure::limit("transaction_depth", self.limits.transaction_depth));
        }
        if self.transactions_in_use() >= self.limits.transactions {
            return Err(Failure::limit("transactions", self.limits.transactions));
        }
        Ok(())
    }

    pub(super) fn open_transaction(
        &mut self,
        serial: Serial,
        id: TransactionId,
        parent: Option<&Lineage>,
        role: Role,
    ) -> Lineage {
        let lineage = Lineage::new(parent, serial);
        if let Some(parent) = parent {
            self.transactions[parent.own()].children.insert(serial);
        }
        if let Role::Participant(_) = role {
            self.transactions.foreign.insert(id.level(), serial);
        }
        let transaction = Transaction {
            id,
            lineage: lineage.clone(),
            phase: Phase::Active,
            role,
            deadline: Time::NEVER,
            began: self.now,
            since: self.now,
            children: BTreeSet::new(),
            entries: FewSet::default(),
            deliveries: FewSet::default(),
            blame: None,
            waiters: BTreeSet::new(),
            registrations: BTreeSet::new(),
            given_up: BTreeSet::new(),
        };
        self.transactions.open.insert(serial, Box::new(transaction));
        lineage
    }

    pub(super) fn set_transaction_deadline(&mut self, serial: Serial, deadline: Time) {
        self.timers.change(
            &mut self.transactions[serial].deadline,
            deadline,
            Timer::Transaction(serial),
        );
    }

    pub(super) fn enter_phase(&mut self, serial: Serial, phase: Phase, deadline: Time) {
        let transaction = &mut self.transactions[serial];
        (transaction.phase, transaction.since) = (phase, self.now);
        self.set_transaction_deadline(serial, deadline);
    }

    /// Gives a settled transaction's work to its parent, or makes it real.
    pub(super) fn roll_forward(&mut self, serial: Serial) {
        let transaction = &self.transactions[serial];
        let heir =
            transaction.lineage.parent().map(|parent| self.transactions[parent].lineage.clone());
        let Transaction { id, lineage, entries, .. } =
            *self.end(serial, if heir.is_some() { Ending::Promoted } else { Ending::Committed });
        if heir.is_none() {
            // If it changed nothing, a crash may as well turn it into an abort.
            self.recorder.record(Urgency::Lazy, || Effect::Ended(id.level(), Ending::Committed));
        }
        let mut entries: SmallVec<[_; 4]> = entries.iter().collect();
        // Listeners hear of entries in the order of their writing.
        entries.sort_unstable_by_key(|slot| self.store.record(*slot).serial);
        for slot in entries {
            self.pass_on(slot, &lineage, heir.as_ref());
        }
    }

    fn pass_on(&mut self, slot: Slot, from: &Lineage, heir: Option<&Lineage>) {
        let (wrote, took) = self.roles(slot, from);
        match heir {
            None if took => return self.remove_entry(slot),
            None => {}
            Some(heir) => self.transactions[heir.own()].entries.insert(slot),
        }
        if wrote && heir.is_none() {
            self.store_entry(slot);
        }
        if self.relock(slot, |locks| locks.pass_on(from, heir)) && wrote {
            self.announce(slot, heir);
        }
    }

    /// Aborts a transaction and its descendants, unless it has ended already.
    pub(super) fn abort(&mut self, serial: Serial, cause: AbortCause) {
        self.roll_back(serial, Ending::Aborted(cause));
    }

    /// Aborts a transaction that nobody wants, unless someone has asked to commit it.
    pub(super) fn abort_if_active(&mut self, serial: Serial) {
        if self.transactions.get(serial).is_some_and(Transaction::is_active) {
            self.abort(serial, AbortCause::Requested);
        }
    }

    /// Undoes all that a transaction and its descendants did here, and gives it this ending.
    pub(super) fn roll_back(&mut self, serial: Serial, ending: Ending) {
        if self.transactions.get(serial).is_none() {
            return;
        }
        while let Some(child) = self.transactions[serial].children.first() {
            self.abort(*child, AbortCause::AncestorEnded);
        }
        let Transaction { lineage, mut entries, deliveries, mut blame, .. } =
            *self.end(serial, ending);
        for (key, slot) in deliveries.iter() {
            self.revoke(key, slot, ending.refusal());
        }
        let job = |slot| {
            let record = self.store.record(slot);
            let retries =
                record.locks()?.retries.filter(|_| self.roles(slot, &lineage) == (false, true))?;
            Some((record.serial, (slot, retries)))
        };
        for (slot, retries) in
            entries.iter().filter_map(job).collect::<BTreeMap<_, _>>().into_values()
        {
            entries.remove(slot);
            self.fail_job(
                slot,
                &lineage,
                retries,
                blame.get_or_insert_with(|| Blame::unreported(ending)),
            );
        }
        self.release_locks(&entries, &lineage);
    }

    pub(super) fn release_locks(&mut self, entries: &FewSet<Slot>, holder: &Lineage) {
        for slot in entries.iter() {
            match self.roles(slot, holder) {
                (true, _) => self.remove_entry(slot),
                (false, _) => drop(self.relock(slot, |locks| locks.pass_on(holder, None))),
            }
        }
    }

    /// Whether the transaction has written or taken anything here.
    pub(super) fn has_changes(&self, serial: Serial) -> bool {
        let transaction = &self.transactions[serial];
        transaction
            .entries
            .iter()
            .any(|slot| self.roles(slot, &transaction.lineage) != (false, false))
    }

    /// Whether the transaction wrote the entry, and whether it took it.
    fn roles(&self, slot: Slot, of: &Lineage) -> (bool, bool) {
        let locks = self.store.record(slot).locks();
        locks.map_or((false, false), |locks| {
            (locks.writer.as_ref() == Some(of), locks.taker.as_ref() == Some(of))
        })
    }

    /// Records the ending, and tells all who wait for it. Its entries are left to the caller.
    fn end(&mut self, serial: Serial, ending: Ending) -> Box<Transaction> {
        // Withdrawing an offer can remove an entry, which must then leave the transaction's list.
        let waiters = mem::take(&mut self.transactions[serial].waiters);
        let calls: Vec<_> = waiters.into_iter().map(|waiter| self.unpark(waiter).0).collect();
        let transaction = self.remove_transaction(serial);
        self.outcomes.remember(transaction.id.level(), ending, self.limits.outcomes);
        self.totals.committed += u64::from(ending == Ending::Committed);
        self.totals.aborted += u64::from(matches!(ending, Ending::Aborted(_)));
        if transaction.is_stored() {
            self.recorder.record(Urgency::Always, || Effect::Resolved(serial));
        }
        match &transaction.role {
            Role::Manager(manager) => self.end_as_manager(&transaction, manager, ending),
            Role::Participant(participant) => {
                self.end_as_participant(&transaction, participant, ending)
            }
        }
        transaction
            .registrations
            .iter()
            .for_each(|registration| self.deafen_registration(*registration));
        calls.into_iter().for_each(|call| self.run(call));
        transaction
    }

    pub(super) fn remove_transaction(&mut self, serial: Serial) -> Box<Transaction> {
        let transaction =
            self.transactions.open.remove(&serial).expect("only an open transaction ends");
        if let Role::Participant(_) = transaction.role {
            self.transactions.foreign.remove(&transaction.id.level());
        }
        self.timers.remove(transaction.deadline, Timer::Transaction(serial));
        if let Some(parent) = transaction.lineage.parent() {
            self.transactions[parent].children.remove(&serial);
            self.transactions.to_advance.insert(parent);
        }
        transaction
    }
}

pub fn still_committing() -> TransactionError {
    TransactionError::cannot_join("it is committing")
}
