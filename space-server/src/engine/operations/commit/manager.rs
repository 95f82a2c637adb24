//! The manager's view of a transaction, from its beginning to its outcome (TX.2.7).

use std::time::Duration;

use space_core::ids::{LeaseId, Serial};
use space_core::wire::{CrashCount, Failure, Op, Order, ParticipantName, Reply, Span};
use space_core::{AbortCause, TransactionError, TransactionId, TransactionState, Vote};

use super::joining::wrong_ancestors;
use super::settling::SETTLING;
use crate::engine::ending::{Ending, still_committing};
use crate::engine::ids::ClientKey;
use crate::engine::operations::state::Engine;
use crate::engine::operations::step::{CallResult, Step};
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::store::Lineage;
use crate::engine::time::Time;
use crate::engine::transactions::{Manager, Phase, QueryPurpose, Release, Role, Transaction};
use crate::engine::waiting::{Call, Wait};

/// How long the votes are waited for, and how long a caller waits for an outcome that was handed over.
const VOTING: Duration = Duration::from_secs(30);

/// About what a participant takes, with its demand.
const PARTICIPANT_BYTES: usize = 512;

/// Where a transaction of this manager stands.
#[derive(Clone, Copy)]
pub(super) enum KnownState {
    Open(Phase),
    Ended(Ending),
}

impl Engine {
    pub(in crate::engine::operations) fn begin(
        &mut self,
        creator: ClientKey,
        lease: Span,
        parent: Option<&Lineage>,
    ) -> CallResult {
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
        let (serial, manager) = (lease.serial, Manager::begun_by(creator, self.owner_for(creator)));
        let id = TransactionId::new(
            self.run.space,
            lease,
            parent.map(|parent| &self.transactions[parent.own()].id),
        );
        self.transactions.open(serial, id.clone(), parent, Role::Manager(manager), self.now);
        self.set_transaction_deadline(serial, deadline);
        self.clients.add_transaction(creator, serial);
        if deadline <= self.now {
            self.abort(serial, AbortCause::Expired);
        }
        id
    }

    pub(super) fn known_state(&self, id: &TransactionId) -> Result<KnownState, TransactionError> {
        if id.manager() != self.run.space {
            return Err(TransactionError::cannot_join(format_args!(
                "it is managed by the space {}; use a connection to that one",
                id.manager()
            )));
        }
        if let Some(open) = self.transactions.find(id.level()) {
            return Ok(KnownState::Open(open.phase));
        }
        let top = id.top_level();
        let is_from_before = top.manager == self.run.space && top.lease.epoch < self.run.epoch;
        let unconfirmed = || self.completions.find(id.level()).map(|completion| completion.ending);
        match self.outcomes.get(id.level()).or_else(unconfirmed) {
            Some(ending) => Ok(KnownState::Ended(ending)),
            None if is_from_before
                && self.transactions.find(top).is_none()
                && self.outcomes.rules_out_commit(top) =>
            {
                Ok(KnownState::Ended(Ending::Aborted(AbortCause::Restart)))
            }
            None => Err(TransactionError::Unknown),
        }
    }

    /// For a commit or abort. "Unknown" would tell its caller that nothing has been committed, so
    /// it is said only where that is certain.
    fn state_for(&self, call: &Call, id: &TransactionId) -> Result<KnownState, Failure> {
        let may_have_committed =
            || id.parent().is_some() || !self.outcomes.rules_out_commit(id.level());
        match call
            .ending
            .map_or_else(|| self.known_state(id), |ending| Ok(KnownState::Ended(ending)))
        {
            Err(TransactionError::Unknown) if may_have_committed() => Err(Failure::OutcomeUnknown),
            state => Ok(state?),
        }
    }

    /// A transaction of this manager that takes work.
    pub(super) fn active(&self, id: &TransactionId) -> Result<&Transaction, TransactionError> {
        match self.known_state(id)? {
            KnownState::Open(Phase::Active) => Ok(&self.transactions[id.lease().serial]),
            KnownState::Open(_) => Err(still_committing()),
            KnownState::Ended(ending) => Err(ending.refusal()),
        }
    }

    pub(in crate::engine::operations) fn state_of(&self, id: &TransactionId) -> CallResult {
        Ok(Step::Answer(Reply::State(match self.known_state(id)? {
            KnownState::Open(Phase::Active) => TransactionState::Active,
            KnownState::Open(_) => TransactionState::Voting,
            KnownState::Ended(Ending::Aborted(_)) => TransactionState::Aborted,
            KnownState::Ended(Ending::Unknowable) => return Err(Failure::OutcomeUnknown),
            KnownState::Ended(_) => TransactionState::Committed,
        })))
    }

    /// Enrols all of these participants or none: one that joins (TX.2.3), or a child's (TX.2.7).
    pub(in crate::engine::operations) fn enrol(
        &mut self,
        id: &TransactionId,
        joiners: &[(ParticipantName, CrashCount)],
    ) -> CallResult {
        if self.active(id)?.id != *id {
            return Err(wrong_ancestors());
        }
        let (serial, limit, itself) =
            (id.lease().serial, self.limits.participants, ParticipantName::Space(self.run.space));
        let is_of_partitions =
            matches!(joiners, [(ParticipantName::Space(space), _)] if self.is_partition(*space));
        let joiners = joiners.iter().filter(|(name, _)| *name != itself);
        self.check_room_for_work()?;
        let manager = self.transactions.manager_mut(serial);
        let (before, enrolled) = (manager.participants().len(), manager.enrol(joiners, limit));
        let joined = manager.participants().len() - before;
        self.transactions.charge(serial, joined * PARTICIPANT_BYTES);
        if enrolled == Err(TransactionError::CrashCount.into()) {
            self.abort(serial, AbortCause::ParticipantCrashed);
        }
        enrolled?;
        // What it has taken here makes up for what it writes in another partition.
        let credit = self.transactions[serial].growth.min(0).unsigned_abs() as u64;
        let is_lent = credit > 0 && is_of_partitions && id.parent().is_none();
        Ok(Step::Answer(if is_lent { Reply::Count(credit) } else { Reply::Done }))
    }

    pub(in crate::engine::operations) fn request_commit(
        &mut self,
        call: &Call,
        id: &TransactionId,
        wait: Option<Span>,
    ) -> CallResult {
        if let KnownState::Open(Phase::Active) = self.state_for(call, id)? {
            if let Some(wait) = self.wait_if_held(id) {
                return Ok(wait);
            }
            self.start_settling(id.lease().serial);
        }
        self.await_outcome(call, id, |this, aborted| {
            let result =
                aborted.map_or(Ok(()), |cause| Err(TransactionError::cannot_commit(cause).into()));
            this.await_completion(call, id, wait, result)
        })
    }

    pub(in crate::engine::operations) fn request_abort(
        &mut self,
        call: &Call,
        id: &TransactionId,
        wait: Option<Span>,
    ) -> CallResult {
        if let KnownState::Open(_) = self.state_for(call, id)? {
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
            if !manager.participants().keys().all(|name| self.mailboxes.is_unfetched(name, level)) {
                return;
            }
            self.recorder.record(Urgency::Always, || Effect::Resolved(serial));
            self.transactions.set_phase(serial, Phase::Voting, self.now);
        }
        self.abort(serial, cause);
    }

    /// Goes on with `then`, which is told the cause if the transaction aborted.
    fn await_outcome(
        &self,
        call: &Call,
        id: &TransactionId,
        then: impl FnOnce(&Self, Option<AbortCause>) -> CallResult,
    ) -> CallResult {
        let (wait, patience) = (Wait::CallResult(id.lease().serial), call.arrived.after(VOTING));
        match self.state_for(call, id)? {
            // It never says "aborted" of what may have committed.
            KnownState::Ended(Ending::Unknowable) => Err(Failure::OutcomeUnknown),
            KnownState::Open(Phase::Bound) if patience <= self.now => Err(Failure::OutcomeUnknown),
            KnownState::Open(_) if patience <= self.now => {
                Ok(Step::Wait(wait, self.now.after(SETTLING)))
            }
            KnownState::Open(_) => Ok(Step::Wait(wait, patience)),
            // The caller's next call then finds the work in place, and comes after its events.
            KnownState::Ended(_)
                if self.transactions.releases().get(id.lease().serial).is_some() =>
            {
                Ok(Step::Wait(Wait::Backlog, Time::NEVER))
            }
            KnownState::Ended(Ending::Aborted(cause)) => then(self, Some(cause)),
            KnownState::Ended(_) => then(self, None),
        }
    }

    /// This space's own part is settled. It needs no vote: its commit is the decision itself.
    pub(super) fn call_for_votes(&mut self, serial: Serial) {
        if self.transactions.manager_mut(serial).participants().is_empty() {
            return self.roll_forward(serial);
        }
        let names: Vec<_> =
            self.transactions.manager_mut(serial).participants().keys().cloned().collect();
        if let [only] = &names[..]
            && self.transactions[serial].is_top_level()
            && !self.has_changes(serial)
        {
            return self.delegate(serial, only, false);
        }
        self.enter_phase(serial, Phase::Voting, self.now.after(VOTING));
        let id = self.transactions[serial].id.clone();
        names.iter().for_each(|name| self.demand(name, &id, Order::Prepare, false));
        self.transactions.manager_mut(serial).expect_votes();
    }

    pub(super) fn count_vote(&mut self, serial: Serial, name: &ParticipantName, vote: Vote) {
        self.mailboxes.withdraw(name, self.transactions[serial].id.level());
        self.transactions.manager_mut(serial).count_vote(name, vote);
        match vote {
            Vote::Prepared | Vote::Committed | Vote::NotChanged => {
                self.decide_if_all_have_voted(serial)
            }
            Vote::Aborted => self.abort(serial, AbortCause::Vetoed),
            _ => self.abort(serial, AbortCause::ParticipantCrashed),
        }
    }

    fn decide_if_all_have_voted(&mut self, serial: Serial) {
        let manager = self.transactions.manager_mut(serial);
        if !manager.has_all_votes() {
            return;
        }
        let participants: Vec<_> = manager.participants().clone().into_iter().collect();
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
                QueryPurpose::Promote(serial),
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
    pub(in crate::engine::operations) fn delegate(
        &mut self,
        serial: Serial,
        name: &ParticipantName,
        is_repeat: bool,
    ) {
        // This ends before the caller's patience does, so that it can be told of an abort.
        self.enter_phase(serial, Phase::Bound, self.now.after(VOTING - SETTLING));
        let read_locks = self.transactions.take_holdings(serial);
        let Transaction { id, lineage, .. } = &self.transactions[serial];
        let (id, release) =
            (id.clone(), Release::new(lineage.clone(), Ending::NotChanged, read_locks));
        self.release(release, false);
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

    pub(in crate::engine::operations) fn end_as_manager(
        &mut self,
        transaction: &Transaction,
        manager: &Manager,
        ending: Ending,
    ) {
        if let Some(creator) = manager.creator() {
            self.clients.remove_transaction(creator, transaction.lineage.own());
        }
        let names = manager.participants().keys();
        match ending {
            _ if manager.participants().is_empty() => {}
            _ if transaction.phase == Phase::Bound => {
                names.for_each(|name| self.mailboxes.withdraw(name, transaction.id.level()))
            }
            Ending::Aborted(cause) => {
                self.complete(&transaction.id, Order::Abort(cause), names.cloned().collect())
            }
            _ => self.complete(&transaction.id, Order::Commit, names.cloned().collect()),
        }
    }
}
