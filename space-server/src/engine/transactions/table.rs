//! All open transactions, and the ids that clients hold in advance.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::ops::Index;

use hashbrown::HashMap;
use space_core::TransactionId;
use space_core::ids::{LeaseId, Level, Serial};
use space_core::wire::Span;

use super::manager::Manager;
use super::participant::Participant;
use super::releases::{Release, Releases};
use super::transaction::{Holdings, JobFailure, Phase, Role, Shortage, Staging, Transaction};
use crate::engine::collections::FewSet;
use crate::engine::cost::spend;
use crate::engine::ids::{CallKey, ClientKey, WaiterId};
use crate::engine::store::{Lineage, Record, Slot};
use crate::engine::time::Time;
use crate::engine::waiting::Holders;

/// About what a transaction takes with its timer and its outcome, and what each level of its id adds.
pub const TRANSACTION_BYTES: usize = 768;
const LEVEL_BYTES: usize = 40;

#[derive(Debug, Default)]
pub struct Transactions {
    open: HashMap<Serial, Box<Transaction>>,
    /// Ids that have not been used yet, with their client and the lease that they will get.
    reserved: HashMap<Serial, (ClientKey, Span)>,
    /// Those that other spaces manage.
    foreign: BTreeMap<Level, Serial>,
    /// Those that may now be able to take their next step.
    to_advance: BTreeSet<Serial>,
    /// Those that must be aborted since their parent has ended, and have not had their turn.
    doomed: BTreeSet<Serial>,
    /// Those whose staging is under way, in the order of their turns.
    staging: VecDeque<Serial>,
    /// Those whose staging has begun.
    staged: BTreeSet<Serial>,
    releases: Releases,
    bytes: usize,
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
        spend(self.len());
        self.open.values().map(Box::as_ref)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Counts something that a transaction keeps until it ends.
    pub fn charge(&mut self, serial: Serial, bytes: usize) {
        self.change(serial).bytes += bytes;
        self.bytes += bytes;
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
        spend(8);
        let lineage = Lineage::new(parent, serial);
        let bytes = TRANSACTION_BYTES + LEVEL_BYTES * lineage.path().len();
        self.bytes += bytes;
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
            releasing_children: 0,
            holdings: Holdings::default(),
            growth: 0,
            shortage: Shortage::None,
            staging: Staging::NotBegun,
            bytes,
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
        spend(8);
        self.bytes -= transaction.bytes;
        self.doomed.remove(&serial);
        self.staged.remove(&serial);
        if let Role::Participant(_) = transaction.role {
            self.foreign.remove(&transaction.id.level());
        }
        if let Some(parent) = transaction.lineage.parent() {
            self.change_if_open(parent, |parent| parent.children.remove(&serial));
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

    #[inline]
    pub fn has_any_to_advance(&self) -> bool {
        !self.to_advance.is_empty()
    }

    pub fn pop_to_advance(&mut self) -> Option<Serial> {
        self.to_advance.pop_first()
    }

    pub fn set_job_failure(&mut self, serial: Serial, failure: JobFailure) {
        let bytes = failure.error.len();
        if self
            .change(serial)
            .job_failure
            .replace(failure)
            .is_none_or(|earlier| earlier.error.len() < bytes)
        {
            self.charge(serial, bytes);
        }
    }

    pub fn note_shortage(&mut self, root: Serial, shortage: Shortage) {
        self.change_if_open(root, |top| top.shortage = top.shortage.max(shortage));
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
    /// The holder may also be one that has ended.
    #[inline]
    pub fn add_entry(&mut self, holder: Serial, record: &Record, slot: Slot) {
        self.change_holdings(holder, |holdings| holdings.add(record, slot));
    }

    pub fn remove_entry(&mut self, holder: Serial, entry: Serial, slot: Slot) {
        self.change_holdings(holder, |holdings| holdings.entries.remove((entry, slot)));
    }

    #[inline]
    fn change_holdings(&mut self, holder: Serial, change: impl FnOnce(&mut Holdings)) {
        spend(1);
        // One that has left its outcome to another is still open while it lets go.
        match self.releases.unfinished.get_mut(&holder) {
            Some(release) => change(&mut release.holdings),
            None => self.change_if_open(holder, |transaction| change(&mut transaction.holdings)),
        }
    }

    /// Notes bytes that a transaction has written, or taken if they are negative.
    #[inline]
    pub fn add_growth(&mut self, path: &[Serial], bytes: isize) {
        path.iter().for_each(|serial| {
            self.change_if_open(*serial, |transaction| transaction.growth += bytes)
        });
    }

    pub fn take_holdings(&mut self, serial: Serial) -> Holdings {
        mem::take(&mut self.change(serial).holdings)
    }

    pub fn add_delivery(&mut self, serial: Serial, call: CallKey, record: &Record, slot: Slot) {
        let transaction = self.change(serial);
        transaction.holdings.add(record, slot);
        transaction.deliveries.insert((call, slot));
    }

    pub fn settle_delivery(&mut self, serial: Serial, call: CallKey, slot: Slot) {
        let Some(transaction) = self.open.get_mut(&serial) else { return };
        transaction.deliveries.remove((call, slot));
        if !(transaction.is_active() && matches!(transaction.role, Role::Manager(_))) {
            self.advance_soon(serial);
        }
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

/// The work on them that has been left to later steps.
impl Transactions {
    #[inline]
    pub fn releases(&self) -> &Releases {
        &self.releases
    }

    /// Its parent cannot commit meanwhile.
    pub fn put_off_release(&mut self, release: Release) {
        release.lineage.parent().inspect(|parent| {
            self.change_if_open(*parent, |parent| parent.releasing_children += 1)
        });
        self.releases.unfinished.insert(release.lineage.own(), release);
    }

    /// It must be put off again unless it is finished in this step.
    pub fn resume_release(&mut self) -> Option<Release> {
        let release = self.releases.take_next()?;
        if let Some(parent) = release.lineage.parent() {
            self.change_if_open(parent, |parent| parent.releasing_children -= 1);
            self.advance_soon(parent);
        }
        Some(release)
    }

    pub fn doom(&mut self, serial: Serial) {
        spend(1);
        self.doomed.insert(serial);
    }

    #[inline]
    pub fn first_doomed(&self) -> Option<Serial> {
        self.doomed.first().copied()
    }

    pub fn is_doomed(&self, serial: Serial) -> bool {
        self.doomed.contains(&serial)
    }

    pub fn set_staging(&mut self, serial: Serial, staging: Staging) {
        self.change(serial).staging = staging;
        self.staged.insert(serial);
        self.staging.extend(matches!(staging, Staging::Until(_)).then_some(serial));
    }

    pub fn staged(&self) -> impl Iterator<Item = &Transaction> {
        self.staged.iter().map(|serial| &self[*serial])
    }

    #[inline]
    pub fn is_staging(&self) -> bool {
        !self.staging.is_empty()
    }

    /// The one whose turn it is. It may have ended since.
    pub fn pop_staging(&mut self) -> Option<Serial> {
        self.staging.pop_front()
    }
}

impl Holders for Transactions {
    fn lineage(&self, transaction: Serial) -> Option<&Lineage> {
        Some(&self.get(transaction)?.lineage)
    }

    fn children(&self, transaction: Serial) -> impl Iterator<Item = Serial> {
        self.get(transaction).into_iter().flat_map(|parent| &parent.children).copied()
    }

    fn entry_from(&self, transaction: Serial, from: Serial) -> Option<(Serial, Slot)> {
        self.get(transaction)?.entry_from(from)
    }
}
