//! This space's view of a transaction that another space manages (TX.2.6, TX.2.8).

use std::time::Duration;

use space_core::ids::Serial;
use space_core::wire::{Demand, Failure, Op, Order, ParticipantName, Reply};
use space_core::{AbortCause, TransactionError, TransactionState, Vote};

use crate::engine::ending::Ending;
use crate::engine::operations::state::Engine;
use crate::engine::persistence::Urgency;
use crate::engine::time::Time;
use crate::engine::transactions::{JoinState, Participant, Phase, QueryPurpose, Role, Transaction};

/// How often the manager is asked about a transaction that it says nothing of.
const ASK_EVERY: Duration = Duration::from_secs(2);

/// How soon it is asked again about a child whose outcome holds up its parent's vote.
const ASK_AGAIN: Duration = Duration::from_millis(50);

/// After this long without an answer, work that has not been voted for is given up.
const MANAGER_PATIENCE: Duration = Duration::from_secs(10);

impl Engine {
    /// Acts on a demand that has come from the transaction's own manager.
    pub fn handle_demand(&mut self, now: Time, demand: Demand) {
        self.advance(now);
        let level = demand.transaction.level();
        match self
            .transactions
            .find(level)
            .filter(|known| known.id == demand.transaction && level.manager != self.run.space)
        {
            Some(transaction) => self.carry_out_demand(transaction.lineage.own(), demand),
            None => {
                let vote = match self.outcomes.get(level) {
                    Some(ending) => vote_for(ending),
                    None if demand.order == Order::PrepareAndCommit
                        && self.outcomes.rules_out_commit(level) =>
                    {
                        Vote::Aborted
                    }
                    None => Vote::Unknown,
                };
                // Here "unknown" means forgotten, which even on a first demand proves nothing.
                let is_repeat = demand.is_repeat || vote == Vote::Unknown;
                self.answer(Demand { is_repeat, ..demand }, vote);
            }
        }
        self.wake_waiters();
    }

    fn carry_out_demand(&mut self, serial: Serial, demand: Demand) {
        let (phase, order) = (self.transactions[serial].phase, demand.order);
        match (order, phase) {
            (Order::Prepare, Phase::Bound) => return self.answer(demand, Vote::Prepared),
            // No manager says this to one that has not voted for it.
            (Order::Commit, Phase::Active | Phase::Settling | Phase::Voting) => return,
            _ => self.transactions.participant_mut(serial).set_open_demand(demand),
        }
        match (order, phase) {
            // Only home has seen the whole cycle.
            (Order::Abort(AbortCause::Deadlock), Phase::Active)
                if self.is_partition(self.transactions[serial].id.manager()) =>
            {
                self.abort_for_deadlock(serial, vec![self.transactions[serial].id.clone()])
            }
            (Order::Abort(cause), _) => self.abort(serial, cause),
            (_, Phase::Bound) => self.roll_forward(serial),
            (_, Phase::Active) => self.start_settling(serial),
            _ => {}
        }
    }

    /// All work under the transaction has settled.
    pub(super) fn vote(&mut self, serial: Serial) {
        let transaction = &self.transactions[serial];
        // A child's read locks must pass to its parent, so any lock makes it vote to commit.
        let is_changed = if transaction.is_top_level() {
            self.has_changes(serial)
        } else {
            !transaction.holdings.entries.is_empty()
        };
        let participant = self.transactions.participant_mut(serial);
        if !is_changed {
            self.roll_back(serial, Ending::NotChanged);
        } else if let Some(demand) = participant.take_prepare() {
            self.bind(serial);
            self.answer(demand, Vote::Prepared);
        } else {
            self.recorder.raise(Urgency::Always);
            self.roll_forward(serial);
        }
    }

    /// The participant's commit point (TX.2.8). A child is no more durable than its parent.
    pub(in crate::engine::operations) fn bind(&mut self, serial: Serial) {
        self.enter_phase(serial, Phase::Bound, self.now.after(ASK_EVERY));
        self.transactions.participant_mut(serial).set_join_state(JoinState::Joined);
        if self.transactions[serial].is_stored() {
            let transaction = &self.transactions[serial];
            let unstaged =
                transaction.holdings.entries.iter().take_while(|_| !transaction.is_staged());
            unstaged.collect::<Vec<_>>().into_iter().for_each(|(_, slot)| self.store_entry(slot));
            let effects = self.effects_of_bound(&self.transactions[serial]);
            self.recorder.record_all(Urgency::Always, || effects.into_iter());
        }
    }

    pub(in crate::engine::operations) fn end_as_participant(
        &mut self,
        transaction: &Transaction,
        participant: &Participant,
        ending: Ending,
    ) {
        if let (Ending::Promoted, Some(parent)) = (ending, transaction.lineage.parent()) {
            self.mark_joined(parent);
        }
        if let Some(demand) = participant.open_demand() {
            self.answer(demand.clone(), vote_for(ending));
        } else if let Ending::Aborted(
            AbortCause::Deadlock | AbortCause::ClientGone | AbortCause::ManagerLost,
        ) = ending
        {
            // This space has given up by itself. Joining again would let half the work commit.
            self.transactions.note_given_up(transaction.lineage.root(), transaction.id.level());
            self.query(
                transaction.id.manager(),
                Op::Abort { transaction: transaction.id.clone(), wait: None },
                QueryPurpose::Unawaited,
            );
        }
    }

    pub(super) fn mark_joined(&mut self, serial: Serial) {
        let Role::Participant(participant) = &self.transactions[serial].role else { return };
        if participant.join_state() == JoinState::Joined {
            return;
        }
        let participant = self.transactions.participant_mut(serial);
        participant.set_join_state(JoinState::Joined);
        participant.note_manager_heard(self.now);
        let transaction = &self.transactions[serial];
        if transaction.is_active() {
            self.waiters.retry(transaction.waiters.iter().copied());
            self.set_transaction_deadline(serial, self.now.after(ASK_EVERY));
        }
    }

    pub(in crate::engine::operations) fn ask_manager(&mut self, serial: Serial) {
        if self.transactions.participant_mut(serial).begin_asking() {
            let transaction = self.transactions[serial].id.clone();
            self.query(
                transaction.manager(),
                Op::State { transaction },
                QueryPurpose::State(serial),
            );
        }
    }

    /// The roll decision (TX.2.8.1), and its like for a transaction that has merely gone quiet.
    pub(super) fn handle_state_result(&mut self, serial: Serial, result: Result<Reply, Failure>) {
        let Some(transaction) = self.transactions.get(serial) else { return };
        let (phase, is_stored, parent, now) =
            (transaction.phase, transaction.is_stored(), transaction.lineage.parent(), self.now);
        // The parent must not commit without knowing whether the child's work is part of it.
        let doomed = parent.filter(|_| phase == Phase::Bound).unwrap_or(serial);
        let participant = self.transactions.participant_mut(serial);
        participant.end_asking();
        match result {
            Ok(Reply::State(TransactionState::Committed)) if phase == Phase::Bound => {
                return self.roll_forward(serial);
            }
            Ok(Reply::State(TransactionState::Committed | TransactionState::Aborted)) => {
                return self.abort(serial, AbortCause::ByManager);
            }
            Err(Failure::Transaction(TransactionError::Unknown)) => {
                return self.abort(doomed, AbortCause::ManagerLost);
            }
            Ok(_) => participant.note_manager_heard(now),
            Err(_)
                if !is_stored
                    && participant
                        .manager_heard()
                        .max(self.stalled_until)
                        .after(MANAGER_PATIENCE)
                        <= now =>
            {
                return self.abort(doomed, AbortCause::ManagerLost);
            }
            Err(_) => {}
        }
        if phase != Phase::Settling {
            let holds_up_parent = parent
                .and_then(|parent| self.transactions.get(parent))
                .is_some_and(|parent| !parent.is_active());
            self.set_transaction_deadline(
                serial,
                now.after(if holds_up_parent { ASK_AGAIN } else { ASK_EVERY }),
            );
        }
    }

    fn answer(&mut self, demand: Demand, vote: Vote) {
        let manager = demand.transaction.manager();
        self.query(
            manager,
            Op::Answer { participant: ParticipantName::Space(self.run.space), demand, vote },
            QueryPurpose::Unawaited,
        );
    }
}

fn vote_for(ending: Ending) -> Vote {
    match ending {
        Ending::Committed | Ending::Promoted => Vote::Committed,
        Ending::NotChanged => Vote::NotChanged,
        Ending::Aborted(_) => Vote::Aborted,
        Ending::Unknowable => Vote::Unknown,
    }
}
