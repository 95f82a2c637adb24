//! Transactions: beginning them, and passing on or undoing what they hold.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use hashbrown::HashMap;
use space_core::__private::{Failure, LeaseId, Reply, Serial, ServerMessage, Span};
use space_core::{AbortCause, TransactionError, TransactionId, TransactionState};

use super::calls::{Call, Outcome, Step};
use super::effects::{Effect, Urgency};
use super::outcomes::Ending;
use super::store::Slot;
use super::store::locks::{Lineage, path};
use super::time::Time;
use super::waiters::Wait;
use super::{CallKey, ClientKey, Engine, Timer, WaiterId};

/// How long a commit waits to hear whether an entry that was taken under it has been received.
const RECALL: Duration = Duration::from_secs(9);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Active,
    /// A commit waits for the transaction's deliveries to be acknowledged or given back.
    Voting,
    Committed,
    Aborted(AbortCause),
}

impl Phase {
    /// Why no more work is taken.
    fn refusal(self) -> TransactionError {
        match self {
            Self::Aborted(cause) => {
                TransactionError::cannot_join(format_args!("{cause}; begin a new one"))
            }
            Self::Committed => TransactionError::cannot_join("it has committed"),
            Self::Active | Self::Voting => TransactionError::cannot_join("it is committing"),
        }
    }
}

#[derive(Debug)]
pub struct Transaction {
    pub id: TransactionId,
    pub lineage: Lineage,
    phase: Phase,
    deadline: Time,
    /// `None` once that client has been forgotten.
    pub creator: Option<ClientKey>,
    pub children: BTreeSet<Serial>,
    /// Each entry on which it has any lock.
    pub entries: BTreeSet<Slot>,
    pub deliveries: BTreeMap<CallKey, Slot>,
    pub waiters: BTreeSet<WaiterId>,
    pub registrations: BTreeSet<Serial>,
}

impl Transaction {
    pub fn is_active(&self) -> bool {
        self.phase == Phase::Active
    }
}

#[derive(Debug, Default)]
pub struct Transactions {
    open: HashMap<Serial, Transaction>,
}

impl Transactions {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn get(&self, serial: Serial) -> Option<&Transaction> {
        self.open.get(&serial)
    }

    pub fn get_mut(&mut self, serial: Serial) -> Option<&mut Transaction> {
        self.open.get_mut(&serial)
    }

    fn find(&self, id: LeaseId) -> Option<&Transaction> {
        self.get(id.serial).filter(|transaction| transaction.id.lease() == id)
    }

    pub fn deadline(&self, id: LeaseId) -> Option<Time> {
        self.find(id)
            .filter(|transaction| transaction.is_active())
            .map(|transaction| transaction.deadline)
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
    fn phase_of(&self, id: &TransactionId) -> Result<Phase, TransactionError> {
        if id.manager() != self.run.space {
            return Err(TransactionError::cannot_join(
                "another space manages it; use a handle to that space",
            ));
        }
        if let Some(open) = self.transactions.find(id.lease()) {
            return Ok(open.phase);
        }
        let top = id.top_lease();
        match self.outcomes.get(id.lease()) {
            Some(Ending::Committed | Ending::Promoted) => Ok(Phase::Committed),
            Some(Ending::Aborted(cause)) => Ok(Phase::Aborted(cause)),
            None if top.epoch < self.run.epoch && self.outcomes.rules_out_commit(top) => {
                Ok(Phase::Aborted(AbortCause::Restart))
            }
            None => Err(TransactionError::Unknown),
        }
    }

    /// The transaction that a call is under, which must be active.
    pub(super) fn transaction_of(&self, call: &Call) -> Result<Option<Lineage>, TransactionError> {
        let Some(id) = call.op.under() else { return Ok(None) };
        match self.phase_of(id)? {
            Phase::Active => Ok(Some(self.transactions[id.lease().serial].lineage.clone())),
            other => Err(other.refusal()),
        }
    }

    pub(super) fn state_of(
        &self,
        id: &TransactionId,
    ) -> Result<TransactionState, TransactionError> {
        Ok(match self.phase_of(id)? {
            Phase::Active => TransactionState::Active,
            Phase::Voting => TransactionState::Voting,
            Phase::Committed => TransactionState::Committed,
            Phase::Aborted(_) => TransactionState::Aborted,
        })
    }

    pub(super) fn begin(
        &mut self,
        creator: ClientKey,
        lease: Span,
        parent: Option<&Lineage>,
    ) -> Outcome {
        if path(parent).len() >= self.limits.transaction_depth {
            return Err(Failure::limit("transaction_depth", self.limits.transaction_depth));
        }
        if self.transactions.len() >= self.limits.transactions {
            return Err(Failure::limit("transactions", self.limits.transactions));
        }
        let (grant, deadline) = self.grant(lease);
        let serial = grant.id.serial;
        let parent_id = parent.map(|parent| {
            let parent = &mut self.transactions[parent.own()];
            parent.children.insert(serial);
            &parent.id
        });
        let id = TransactionId::new(self.run.space, grant.id, parent_id);
        let transaction = Transaction {
            id: id.clone(),
            lineage: Lineage::new(parent, serial),
            phase: Phase::Active,
            deadline,
            creator: Some(creator),
            children: BTreeSet::new(),
            entries: BTreeSet::new(),
            deliveries: BTreeMap::new(),
            waiters: BTreeSet::new(),
            registrations: BTreeSet::new(),
        };
        self.transactions.open.insert(serial, transaction);
        self.timers.add(deadline, Timer::Transaction(serial));
        self.clients[creator].transactions.insert(serial);
        if deadline <= self.now {
            self.abort(serial, AbortCause::Expired);
        }
        Ok(Step::Changed(Reply::Begun(id, grant.duration)))
    }

    pub(super) fn set_transaction_deadline(&mut self, serial: Serial, deadline: Time) {
        self.timers.change(
            &mut self.transactions[serial].deadline,
            deadline,
            Timer::Transaction(serial),
        );
    }

    pub(super) fn request_commit(&mut self, id: &TransactionId) -> Outcome {
        let serial = id.lease().serial;
        if self.phase_of(id)? == Phase::Active {
            self.start_voting(serial);
        }
        match self.phase_of(id)? {
            Phase::Committed => Ok(Step::Changed(Reply::Done)),
            Phase::Aborted(cause) => Err(TransactionError::cannot_commit(cause).into()),
            Phase::Active | Phase::Voting => Ok(Step::Wait(Wait::Commit(serial), Time::NEVER)),
        }
    }

    pub(super) fn request_abort(&mut self, id: &TransactionId) -> Outcome {
        match self.phase_of(id)? {
            Phase::Committed => return Err(TransactionError::CannotAbort.into()),
            Phase::Aborted(_) => {}
            Phase::Active | Phase::Voting => self.abort(id.lease().serial, AbortCause::Requested),
        }
        Ok(Step::Changed(Reply::Done))
    }

    fn start_voting(&mut self, serial: Serial) {
        // Once a commit has been received, the lease no longer counts (TX.2.1).
        self.set_transaction_deadline(serial, self.now.after(RECALL));
        self.abort_children(serial);
        let transaction = &mut self.transactions[serial];
        transaction.phase = Phase::Voting;
        let recalls = transaction
            .deliveries
            .keys()
            .map(|key| (key.client, ServerMessage::Recall(key.request)));
        self.output.extend(recalls);
        for waiter in mem::take(&mut transaction.waiters) {
            self.resume(waiter);
        }
        self.commit_if_settled(serial);
    }

    pub(super) fn commit_if_settled(&mut self, serial: Serial) {
        let transaction = &self.transactions[serial];
        if transaction.phase != Phase::Voting || !transaction.deliveries.is_empty() {
            return;
        }
        let heir =
            transaction.lineage.parent().map(|parent| self.transactions[parent].lineage.clone());
        let ending = if heir.is_some() { Ending::Promoted } else { Ending::Committed };
        let Transaction { id, lineage, entries, .. } = self.end(serial, ending);
        if ending == Ending::Committed {
            // If it changed nothing, a crash may as well turn it into an abort.
            self.recorder.record(Urgency::Lazy, || Effect::Committed(id.lease()));
        }
        let mut entries: Vec<_> = entries.into_iter().collect();
        // Listeners hear of entries in the order of their writing.
        entries.sort_unstable_by_key(|slot| self.store.record(*slot).serial);
        for slot in entries {
            self.pass_on(slot, &lineage, heir.as_ref());
        }
    }

    /// Gives a committed transaction's part in an entry to its parent, or makes it real.
    fn pass_on(&mut self, slot: Slot, from: &Lineage, heir: Option<&Lineage>) {
        let (wrote, took) = self.roles(slot, from);
        match heir {
            None if took => return self.remove_entry(slot),
            None => {}
            Some(heir) => drop(self.transactions[heir.own()].entries.insert(slot)),
        }
        if self.relock(slot, |locks| locks.pass_on(from, heir)) && wrote {
            self.publish(slot, heir);
        }
    }

    pub(super) fn time_out_transaction(&mut self, serial: Serial) {
        self.abort(
            serial,
            if self.transactions[serial].is_active() {
                AbortCause::Expired
            } else {
                AbortCause::ClientGone
            },
        );
    }

    /// Aborts a transaction and its descendants, unless it has ended already.
    pub(super) fn abort(&mut self, serial: Serial, cause: AbortCause) {
        if self.transactions.get(serial).is_none() {
            return;
        }
        self.abort_children(serial);
        let Transaction { lineage, entries, deliveries, .. } =
            self.end(serial, Ending::Aborted(cause));
        for (key, slot) in deliveries {
            self.revoke(key, slot, Phase::Aborted(cause).refusal());
        }
        for slot in entries {
            match self.roles(slot, &lineage) {
                (true, _) => self.remove_entry(slot),
                (false, _) => drop(self.relock(slot, |locks| locks.pass_on(&lineage, None))),
            }
        }
    }

    fn abort_children(&mut self, serial: Serial) {
        while let Some(child) = self.transactions[serial].children.first() {
            self.abort(*child, AbortCause::AncestorEnded);
        }
    }

    /// Whether the transaction wrote the entry, and whether it took it.
    fn roles(&self, slot: Slot, of: &Lineage) -> (bool, bool) {
        let locks = self.store.record(slot).locks();
        locks.map_or((false, false), |locks| {
            (locks.writer.as_ref() == Some(of), locks.taker.as_ref() == Some(of))
        })
    }

    /// Records the outcome and answers the calls that wait on it. Its entries are left to the caller.
    fn end(&mut self, serial: Serial, ending: Ending) -> Transaction {
        // Withdrawing an offer can remove an entry, which must then leave the transaction's list.
        let waiters = mem::take(&mut self.transactions[serial].waiters);
        let calls: Vec<_> = waiters.into_iter().map(|waiter| self.unpark(waiter).0).collect();
        let transaction =
            self.transactions.open.remove(&serial).expect("only an open transaction ends");
        self.outcomes.remember(transaction.id.lease(), ending, self.limits.outcomes);
        self.timers.remove(transaction.deadline, Timer::Transaction(serial));
        if let Some(creator) = transaction.creator {
            self.clients[creator].transactions.remove(&serial);
        }
        if let Some(parent) = transaction.lineage.parent() {
            self.transactions[parent].children.remove(&serial);
        }
        transaction
            .registrations
            .iter()
            .for_each(|registration| self.deafen_registration(*registration));
        calls.into_iter().for_each(|call| self.run(call));
        transaction
    }
}
