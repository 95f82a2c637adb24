//! This space's view of a transaction that another space manages (TX.2.6, TX.2.8).

use std::time::Duration;

use space_core::__private::{Demand, Failure, Op, Order, ParticipantName, Reply, Serial};
use space_core::{AbortCause, TransactionError, TransactionState, Vote};

use super::Ticket;
use crate::engine::Engine;
use crate::engine::effects::{Effect, Urgency};
use crate::engine::outcomes::Ending;
use crate::engine::time::Time;
use crate::engine::transactions::{Phase, Role, Transaction};

/// How often the manager is asked about a transaction that it says nothing of.
const ASK_EVERY: Duration = Duration::from_secs(2);

/// How soon it is asked again about a child whose outcome holds up its parent's vote.
const ASK_AGAIN: Duration = Duration::from_millis(50);

/// After this long without an answer, work that has not been voted for is given up.
const MANAGER_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    /// It is only an ancestor of a transaction that this space works under.
    None,
    Asked,
    Joined,
}

#[derive(Debug)]
pub struct Participant {
    pub membership: Membership,
    /// The demand that is still to be answered.
    asked: Option<Demand>,
    manager_heard: Time,
    is_asking: bool,
}

impl Participant {
    pub fn new(now: Time) -> Self {
        Self { membership: Membership::None, asked: None, manager_heard: now, is_asking: false }
    }

    pub fn is_only_an_ancestor(&self) -> bool {
        self.membership == Membership::None
    }
}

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
            Some(transaction) => self.obey(transaction.lineage.own(), demand),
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

    fn obey(&mut self, serial: Serial, demand: Demand) {
        let (phase, order) = (self.transactions[serial].phase, demand.order);
        match (order, phase) {
            (Order::Prepare, Phase::Bound) => return self.answer(demand, Vote::Prepared),
            // No manager says this to one that has not voted for it.
            (Order::Commit, Phase::Active | Phase::Settling | Phase::Voting) => return,
            _ => self.participant(serial).asked = Some(demand),
        }
        match (order, phase) {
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
            !transaction.entries.is_empty()
        };
        let participant = self.participant(serial);
        if !is_changed {
            self.roll_back(serial, Ending::NotChanged);
        } else if let Some(demand) =
            participant.asked.take_if(|demand| demand.order == Order::Prepare)
        {
            self.bind(serial);
            self.answer(demand, Vote::Prepared);
        } else {
            self.recorder.raise(Urgency::Always);
            self.roll_forward(serial);
        }
    }

    /// The participant's commit point (TX.2.8). A child is no more durable than its parent.
    pub(in crate::engine) fn bind(&mut self, serial: Serial) {
        self.enter_phase(serial, Phase::Bound, self.now.after(ASK_EVERY));
        self.participant(serial).membership = Membership::Joined;
        if self.transactions[serial].is_stored() {
            for slot in self.transactions[serial].entries.clone().iter() {
                self.store_entry(slot);
            }
            for effect in self.bound_effects(&self.transactions[serial]) {
                self.recorder.record(Urgency::Always, || effect);
            }
        }
    }

    /// What stores a top-level transaction that this space can no longer abort.
    pub(in crate::engine) fn bound_effects(&self, transaction: &Transaction) -> Vec<Effect> {
        let (id, serial) = (&transaction.id, transaction.lineage.own());
        if let Role::Manager(manager) = &transaction.role {
            return manager
                .participants
                .keys()
                .map(|name| Effect::HandedOver(id.clone(), name.clone()))
                .collect();
        }
        let locks = transaction.entries.iter().filter_map(|slot| {
            let record = self.store.record(slot);
            Some(Effect::Locked(
                serial,
                record.serial,
                record.locks()?.strongest(&transaction.lineage),
            ))
        });
        [Effect::Prepared(serial, id.clone())].into_iter().chain(locks).collect()
    }

    pub(in crate::engine) fn end_as_participant(
        &mut self,
        transaction: &Transaction,
        participant: &Participant,
        ending: Ending,
    ) {
        if let (Ending::Promoted, Some(parent)) = (ending, transaction.lineage.parent()) {
            self.become_member(parent);
        }
        if let Some(demand) = &participant.asked {
            self.answer(demand.clone(), vote_for(ending));
        } else if let Ending::Aborted(
            AbortCause::Deadlock | AbortCause::ClientGone | AbortCause::ManagerLost,
        ) = ending
        {
            // This space has given up by itself. Joining again would let half the work commit.
            if let Some(top) = self.transactions.get_mut(transaction.lineage.root()) {
                top.given_up.insert(transaction.id.level());
            }
            self.query(
                transaction.id.manager(),
                Op::Abort { transaction: transaction.id.clone(), wait: None },
                Ticket::Unheeded,
            );
        }
    }

    pub(super) fn become_member(&mut self, serial: Serial) {
        let transaction = &mut self.transactions[serial];
        if let Role::Participant(participant) = &mut transaction.role
            && participant.membership != Membership::Joined
        {
            (participant.membership, participant.manager_heard) = (Membership::Joined, self.now);
            if transaction.is_active() {
                self.waiters.to_retry.extend(&transaction.waiters);
                self.set_transaction_deadline(serial, self.now.after(ASK_EVERY));
            }
        }
    }

    pub(in crate::engine) fn ask_manager(&mut self, serial: Serial) {
        if !std::mem::replace(&mut self.participant(serial).is_asking, true) {
            let transaction = self.transactions[serial].id.clone();
            self.query(transaction.manager(), Op::State { transaction }, Ticket::State(serial));
        }
    }

    /// The roll decision (TX.2.8.1), and its like for a transaction that has merely gone quiet.
    pub(super) fn handle_state_result(&mut self, serial: Serial, result: Result<Reply, Failure>) {
        let Some(transaction) = self.transactions.get(serial) else { return };
        let (phase, is_stored, parent, now) =
            (transaction.phase, transaction.is_stored(), transaction.lineage.parent(), self.now);
        // The parent must not commit without knowing whether the child's work is part of it.
        let doomed = parent.filter(|_| phase == Phase::Bound).unwrap_or(serial);
        let participant = self.participant(serial);
        participant.is_asking = false;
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
            Ok(_) => participant.manager_heard = now,
            Err(_) if !is_stored && participant.manager_heard.after(MANAGER_PATIENCE) <= now => {
                return self.abort(doomed, AbortCause::ManagerLost);
            }
            Err(_) => {}
        }
        if phase != Phase::Settling {
            let holds_up_parent =
                parent.is_some_and(|parent| !self.transactions[parent].is_active());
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
            Ticket::Unheeded,
        );
    }

    pub(super) fn participant(&mut self, serial: Serial) -> &mut Participant {
        match &mut self.transactions[serial].role {
            Role::Participant(participant) => participant,
            Role::Manager(_) => unreachable!("another space began the transaction"),
        }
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
