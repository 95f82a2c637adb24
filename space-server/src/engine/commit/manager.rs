//! The manager's view of a transaction, from its beginning to its outcome (TX.2.7).

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use space_core::__private::{
    CrashCount, Failure, LeaseId, Op, Order, ParticipantName, Reply, Serial, Span,
};
use space_core::{AbortCause, TransactionError, TransactionId, TransactionState, Vote};

use super::Ticket;
use crate::engine::calls::{Call, Outcome, Step};
use crate::engine::effects::{Effect, Urgency};
use crate::engine::outcomes::Ending;
use crate::engine::store::locks::Lineage;
use crate::engine::time::Time;
use crate::engine::transactions::{Phase, Role, Transaction, still_committing};
use crate::engine::waiters::Wait;
use crate::engine::{ClientKey, Engine};

/// How long the votes are waited for, and how long a caller waits for an outcome that was handed over.
const VOTING: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct Manager {
    /// The client that began it, unless that has been forgotten.
    pub creator: Option<ClientKey>,
    /// Apart from this space itself. One that has nothing more to hear is removed.
    pub participants: BTreeMap<ParticipantName, CrashCount>,
    votes_missing: usize,
}

/// Where a transaction of this manager stands.
#[derive(Clone, Copy)]
pub(super) enum Standing {
    Open(Phase),
    Ended(Ending),
}

impl Engine {
    pub(in crate::engine) fn begin(
        &mut self,
        creator: ClientKey,
        lease: Span,
        parent: Option<&Lineage>,
    ) -> Outcome {
        self.check_room_for_transaction(parent)?;
        let (grant, deadline) = self.grant(lease);
        Ok(Step::Changed(Reply::Begun(
            self.open_as_manager(creator, grant.id, deadline, parent),
            grant.duration,
        )))
    }

    pub(super) fn open_as_manager(
        &mut self,
        creator: ClientKey,
        lease: LeaseId,
        deadline: Time,
        parent: Option<&Lineage>,
    ) -> TransactionId {
        let (serial, manager) =
            (lease.serial, Manager { creator: Some(creator), ..Manager::default() });
        let id = TransactionId::new(
            self.run.space,
            lease,
            parent.map(|parent| &self.transactions[parent.own()].id),
        );
        self.open_transaction(serial, id.clone(), parent, Role::Manager(manager));
        self.set_transaction_deadline(serial, deadline);
        self.clients[creator].transactions.insert(serial, ());
        if deadline <= self.now {
            self.abort(serial, AbortCause::Expired);
        }
        id
    }

    pub(super) fn standing(&self, id: &TransactionId) -> Result<Standing, TransactionError> {
        if id.manager() != self.run.space {
            return Err(TransactionError::cannot_join(format_args!(
                "it is managed by the space {}; use a connection to that one",
                id.manager()
            )));
        }
        if let Some(open) = self.transactions.find(id.level()) {
            return Ok(Standing::Open(open.phase));
        }
        let top = id.top_level();
        let is_from_before = top.manager == self.run.space && top.lease.epoch < self.run.epoch;
        match self.outcomes.get(id.level()) {
            Some(ending) => Ok(Standing::Ended(ending)),
            None if self.completions.is_committing(id.level()) => {
                Ok(Standing::Ended(Ending::Committed))
            }
            None if is_from_before
                && self.transactions.find(top).is_none()
                && self.outcomes.rules_out_commit(top) =>
            {
                Ok(Standing::Ended(Ending::Aborted(AbortCause::Restart)))
            }
            None => Err(TransactionError::Unknown),
        }
    }

    /// A transaction of this manager that takes work.
    pub(super) fn active(&self, id: &TransactionId) -> Result<&Transaction, TransactionError> {
        match self.standing(id)? {
            Standing::Open(Phase::Active) => Ok(&self.transactions[id.lease().serial]),
            Standing::Open(_) => Err(still_committing()),
            Standing::Ended(ending) => Err(ending.refusal()),
        }
    }

    pub(in crate::engine) fn state_of(&self, id: &TransactionId) -> Outcome {
        Ok(Step::Answer(Reply::State(match self.standing(id)? {
            Standing::Open(Phase::Active) => TransactionState::Active,
            Standing::Open(_) => TransactionState::Voting,
            Standing::Ended(Ending::Aborted(_)) => TransactionState::Aborted,
            Standing::Ended(Ending::Unknowable) => return Err(Failure::OutcomeUnknown),
            Standing::Ended(_) => TransactionState::Committed,
        })))
    }

    /// Enrols all of these participants or none: one that joins (TX.2.3), or a child's (TX.2.7).
    pub(in crate::engine) fn enrol(
        &mut self,
        id: &TransactionId,
        joiners: &[(ParticipantName, CrashCount)],
    ) -> Outcome {
        if self.active(id)?.id != *id {
            return Err(super::joining::wrong_ancestors());
        }
        let (serial, limit, itself) =
            (id.lease().serial, self.limits.participants, ParticipantName::Space(self.run.space));
        let joiners = joiners.iter().filter(|(name, _)| *name != itself);
        let participants = &mut self.manager(serial).participants;
        if joiners
            .clone()
            .any(|(name, count)| participants.get(name).is_some_and(|known| known != count))
        {
            self.abort(serial, AbortCause::ParticipantCrashed);
            return Err(TransactionError::CrashCount.into());
        }
        if participants.len()
            + joiners.clone().filter(|(name, _)| !participants.contains_key(name)).count()
            > limit
        {
            return Err(Failure::limit("participants", limit));
        }
        participants.extend(joiners.cloned());
        Ok(Step::Answer(Reply::Done))
    }

    pub(in crate::engine) fn request_commit(
        &mut self,
        call: &Call,
        id: &TransactionId,
        wait: Option<Span>,
    ) -> Outcome {
        if let Standing::Open(Phase::Active) = self.standing(id)? {
            self.start_settling(id.lease().serial);
        }
        self.await_outcome(call, id, |this, aborted| {
            let result =
                aborted.map_or(Ok(()), |cause| Err(TransactionError::cannot_commit(cause).into()));
            this.await_completion(call, id, wait, result)
        })
    }

    pub(in crate::engine) fn request_abort(
        &mut self,
        call: &Call,
        id: &TransactionId,
        wait: Option<Span>,
    ) -> Outcome {
        if let Standing::Open(_) = self.standing(id)? {
            self.abort_unless_bound(id.lease().serial, AbortCause::Requested);
        }
        self.await_outcome(call, id, |this, aborted| match aborted {
            Some(_) => this.await_completion(call, id, wait, Ok(())),
            None => Err(TransactionError::CannotAbort.into()),
        })
    }

    /// A hand-over binds only once the participant may have heard of it.
    pub(super) fn abort_unless_bound(&mut self, serial: Serial, cause: AbortCause) {
        let transaction = &self.transactions[serial];
        if transaction.phase == Phase::Bound
            && let Role::Manager(manager) = &transaction.role
        {
            let level = transaction.id.level();
            if !manager.participants.keys().all(|name| self.mailboxes.is_unfetched(name, level)) {
                return;
            }
            self.recorder.record(Urgency::Always, || Effect::Resolved(serial));
            self.transactions[serial].phase = Phase::Voting;
        }
        self.abort(serial, cause);
    }

    /// Goes on with `then`, which is told the cause if the transaction aborted.
    fn await_outcome(
        &self,
        call: &Call,
        id: &TransactionId,
        then: impl FnOnce(&Self, Option<AbortCause>) -> Outcome,
    ) -> Outcome {
        let (wait, patience) = (Wait::Outcome(id.lease().serial), call.arrived.after(VOTING));
        match self.standing(id)? {
            // It never says "aborted" of what may have committed.
            Standing::Ended(Ending::Unknowable) => Err(Failure::OutcomeUnknown),
            Standing::Open(Phase::Bound) if patience <= self.now => Err(Failure::OutcomeUnknown),
            Standing::Open(_) if patience <= self.now => {
                Ok(Step::Wait(wait, self.now.after(super::SETTLING)))
            }
            Standing::Open(_) => Ok(Step::Wait(wait, patience)),
            Standing::Ended(Ending::Aborted(cause)) => then(self, Some(cause)),
            Standing::Ended(_) => then(self, None),
        }
    }

    /// This space's own part is settled. It needs no vote: its commit is the decision itself.
    pub(super) fn call_for_votes(&mut self, serial: Serial) {
        if self.manager(serial).participants.is_empty() {
            return self.roll_forward(serial);
        }
        let names: Vec<_> = self.manager(serial).participants.keys().cloned().collect();
        if let [only] = &names[..]
            && self.transactions[serial].is_top_level()
            && !self.has_changes(serial)
        {
            return self.delegate(serial, only, false);
        }
        self.enter_phase(serial, Phase::Voting, self.now.after(VOTING));
        let id = self.transactions[serial].id.clone();
        names.iter().for_each(|name| self.demand(name, &id, Order::Prepare, false));
        self.manager(serial).votes_missing = names.len();
    }

    pub(super) fn count_vote(&mut self, serial: Serial, name: &ParticipantName, vote: Vote) {
        self.mailboxes.withdraw(name, self.transactions[serial].id.level());
        let manager = self.manager(serial);
        manager.votes_missing -= 1;
        if !matches!(vote, Vote::Prepared | Vote::Committed) {
            manager.participants.remove(name);
        }
        match vote {
            Vote::Prepared | Vote::Committed | Vote::NotChanged => {
                self.decide_if_all_have_voted(serial)
            }
            Vote::Aborted => self.abort(serial, AbortCause::Vetoed),
            _ => self.abort(serial, AbortCause::ParticipantCrashed),
        }
    }

    fn decide_if_all_have_voted(&mut self, serial: Serial) {
        let manager = self.manager(serial);
        if manager.votes_missing > 0 {
            return;
        }
        let participants: Vec<_> = manager.participants.clone().into_iter().collect();
        // A child's participants become its parent's before any of them rolls forward.
        match self.transactions[serial].id.parent().filter(|_| !participants.is_empty()) {
            None => self.roll_forward(serial),
            Some(parent) if parent.manager() == self.run.space => {
                let promoted = self.enrol(&parent, &participants);
                self.handle_promote_result(serial, promoted.map(drop));
            }
            Some(parent) => self.query(
                parent.manager(),
                Op::Join { transaction: parent, participants },
                Ticket::Promote(serial),
            ),
        }
    }

    pub(super) fn handle_promote_result(&mut self, serial: Serial, result: Result<(), Failure>) {
        match result {
            _ if self.transactions.get(serial).is_none() => {}
            Ok(()) => self.roll_forward(serial),
            Err(Failure::Transaction(TransactionError::CrashCount)) => {
                self.abort(serial, AbortCause::ParticipantCrashed)
            }
            Err(Failure::Transaction(_) | Failure::Limit(..)) => {
                self.abort(serial, AbortCause::NotPromoted)
            }
            // The parent's manager was out of reach. The voting's deadline ends the tries.
            Err(_) => self.decide_if_all_have_voted(serial),
        }
    }

    /// Leaves the outcome to the only participant that has anything at stake.
    pub(in crate::engine) fn delegate(
        &mut self,
        serial: Serial,
        name: &ParticipantName,
        is_repeat: bool,
    ) {
        // This ends before the caller's patience does, so that it can be told of an abort.
        self.enter_phase(serial, Phase::Bound, self.now.after(VOTING - super::SETTLING));
        let transaction = &mut self.transactions[serial];
        let (id, lineage, read_locks) = (
            transaction.id.clone(),
            transaction.lineage.clone(),
            mem::take(&mut transaction.entries),
        );
        self.release_locks(&read_locks, &lineage);
        self.recorder.record(Urgency::Always, || Effect::HandedOver(id.clone(), name.clone()));
        self.demand(name, &id, Order::PrepareAndCommit, is_repeat);
    }

    pub(super) fn learn_outcome(&mut self, serial: Serial, vote: Vote, is_repeat: bool) {
        match vote {
            // It is asked again, and so gets another chance to finish.
            Vote::Prepared => {}
            Vote::Committed | Vote::NotChanged => self.roll_forward(serial),
            Vote::Aborted => self.abort(serial, AbortCause::Vetoed),
            _ if !is_repeat => self.abort(serial, AbortCause::ParticipantCrashed),
            _ => {
                let level = self.transactions[serial].id.level();
                self.recorder.record(Urgency::Always, || Effect::Ended(level, Ending::Unknowable));
                self.roll_back(serial, Ending::Unknowable);
            }
        }
    }

    pub(in crate::engine) fn end_as_manager(
        &mut self,
        transaction: &Transaction,
        manager: &Manager,
        ending: Ending,
    ) {
        if let Some(creator) = manager.creator {
            self.clients[creator].transactions.remove(transaction.lineage.own());
        }
        let names = manager.participants.keys();
        match ending {
            _ if manager.participants.is_empty() => {}
            _ if transaction.phase == Phase::Bound => {
                names.for_each(|name| self.mailboxes.withdraw(name, transaction.id.level()))
            }
            Ending::Aborted(cause) => {
                self.complete(&transaction.id, Order::Abort(cause), names.cloned().collect())
            }
            _ => self.complete(&transaction.id, Order::Commit, names.cloned().collect()),
        }
    }

    pub(in crate::engine) fn manager(&mut self, serial: Serial) -> &mut Manager {
        match &mut self.transactions[serial].role {
            Role::Manager(manager) => manager,
            Role::Participant(_) => unreachable!("this space began the transaction"),
        }
    }
}
