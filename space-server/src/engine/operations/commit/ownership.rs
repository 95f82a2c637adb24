//! A named token may use only the transactions that it began, and those whose key it shows.
//!
//! Only a transaction's manager can check a key, so any other space asks that first.

use space_core::ids::{LeaseId, Level};
use space_core::transaction_key::TransactionKey;
use space_core::wire::{CallOption, Failure, Op, Reply};
use space_core::{TransactionError, TransactionState};

use crate::engine::clients::Rights;
use crate::engine::ids::{ClientKey, WaiterId};
use crate::engine::operations::state::Engine;
use crate::engine::operations::step::Step;
use crate::engine::time::Time;
use crate::engine::transactions::{Owner, Query, QueryPurpose, Role};
use crate::engine::waiting::{Call, Wait};

const NOT_GIVEN: &str = "was not given this transaction. Pass on the value of `Transaction::id()`, in an entry or as JSON, or use the full token";

fn key_in(options: &[CallOption]) -> Option<TransactionKey> {
    options.iter().find_map(|option| match option {
        CallOption::Key(key) => Some(*key),
        _ => None,
    })
}

impl Engine {
    pub(super) fn owner_for(&self, client: ClientKey) -> Owner {
        let client = &self.clients[client];
        Owner { access: client.profile.access, seed: client.key_seed }
    }

    /// Of an open transaction that this space manages, or of a reserved id.
    pub(in crate::engine::operations) fn owner_of(&self, lease: LeaseId) -> Option<Owner> {
        match self.transactions.find(Level { manager: self.run.space, lease }) {
            Some(open) => open.owner(),
            None => {
                let (client, _) = self.transactions.reserved(lease.serial)?;
                (lease.epoch == self.run.epoch).then(|| self.owner_for(client))
            }
        }
    }

    pub(in crate::engine::operations) fn check_was_given(
        &self,
        rights: &Rights,
        op: &Op,
        options: &[CallOption],
    ) -> Result<(), Failure> {
        // Participants ask this of ids that come from the manager, without a key.
        let is_question = matches!(op, Op::State { .. });
        let may_use = |lease, owner: Owner| {
            owner.access == rights.access() || owner.accepts(lease, key_in(options))
        };
        if self.could_harm(op, is_question, may_use) {
            Err(rights.refusal(NOT_GIVEN))
        } else {
            Ok(())
        }
    }

    /// Checks a peer's call for one of its named tokens.
    pub(in crate::engine::operations) fn check_on_behalf(
        &self,
        op: &Op,
        options: &[CallOption],
    ) -> Result<(), Failure> {
        let is_refused = |option: &CallOption| match option {
            CallOption::OnBehalf(key) => {
                self.could_harm(op, false, |lease, owner| owner.accepts(lease, *key))
            }
            _ => false,
        };
        match options.iter().any(is_refused) {
            true => Err(Failure::Forbidden(format!("the token {NOT_GIVEN}"))),
            false => Ok(()),
        }
    }

    /// Whether the call could change a transaction of this manager that it may not use.
    fn could_harm(
        &self,
        op: &Op,
        is_question: bool,
        may_use: impl Fn(LeaseId, Owner) -> bool,
    ) -> bool {
        let Some(id) = op.transaction() else { return false };
        let is_barred = |lease| !self.owner_of(lease).is_some_and(|owner| may_use(lease, owner));
        let top = id.top_level();
        // Any mention of a reserved id begins its transaction. Ancestors can be made up, so both ends are checked.
        if top.manager == self.run.space
            && self.transactions.reserved(top.lease.serial).is_some()
            && is_barred(top.lease)
        {
            return true;
        }
        let open = self.transactions.find(id.level()).filter(|_| id.manager() == self.run.space);
        // Once a commit has been asked for, only an abort changes anything. A restart forgets the owner by then.
        open.is_some_and(|open| {
            !is_question && (open.is_active() || matches!(op, Op::Abort { .. }))
        }) && is_barred(id.lease())
    }

    /// What a call that is passed on to its transaction's manager says of its client.
    pub(super) fn on_behalf_of(&self, call: &Call) -> Option<CallOption> {
        let is_question = matches!(call.op, Op::State { .. });
        (self.clients[call.key.client].has_named_token() && !is_question)
            .then(|| CallOption::OnBehalf(key_in(&call.options)))
    }

    /// Has a named token's call under another manager's transaction wait until that has checked its key.
    #[inline]
    pub(in crate::engine::operations) fn ask_about_key(&mut self, call: &Call) -> Option<Step> {
        let id =
            call.op.under().filter(|id| id.manager() != self.run.space && !call.has_good_key)?;
        let option = self.on_behalf_of(call)?;
        let known = self.transactions.find(id.level()).and_then(|open| match &open.role {
            Role::Participant(participant) => participant.key,
            Role::Manager(_) => None,
        });
        if known.is_some() && known == key_in(&call.options) {
            return None;
        }
        self.queries.push(Query {
            manager: id.manager(),
            op: Op::State { transaction: id.clone() },
            option: Some(option),
            purpose: QueryPurpose::Key(call.id),
        });
        Some(Step::Wait(Wait::Peer, Time::NEVER))
    }

    pub(super) fn handle_key_result(&mut self, waiter: WaiterId, result: Result<Reply, Failure>) {
        if self
            .waiters
            .get(waiter)
            .is_none_or(|waiter| waiter.wait != Wait::Peer || waiter.call.has_good_key)
        {
            return;
        }
        let failure = match result {
            Ok(Reply::State(TransactionState::Active)) => {
                let (call, _) = self.unpark(waiter);
                let (id, key) = (call.op.under().cloned(), key_in(&call.options));
                self.run(Call { has_good_key: true, ..call });
                // Later calls then need not ask.
                if let Some(joined) = id.and_then(|id| self.transactions.find(id.level())) {
                    self.transactions.participant_mut(joined.lineage.own()).key = key;
                }
                return;
            }
            Ok(_) => TransactionError::cannot_join("it has ended, or is committing").into(),
            Err(Failure::Unreachable(cause)) => TransactionError::cannot_join(cause).into(),
            Err(failure) => failure,
        };
        self.fail_waiter(waiter, failure);
    }
}
