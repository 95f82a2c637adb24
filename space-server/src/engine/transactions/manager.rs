//! What this space knows of a transaction that it manages.

use std::collections::BTreeMap;

use space_core::ids::LeaseId;
use space_core::transaction_key::{KeySeed, TransactionKey};
use space_core::wire::{Access, CrashCount, Failure, ParticipantName};
use space_core::{TransactionError, Vote};

use crate::engine::ids::ClientKey;

/// What is kept of a transaction's creator, even after that has been forgotten.
#[derive(Clone, Copy, Debug)]
pub struct Owner {
    pub access: Access,
    /// `None` for a client that is too old to give keys.
    pub seed: Option<KeySeed>,
}

impl Owner {
    pub fn accepts(&self, transaction: LeaseId, key: Option<TransactionKey>) -> bool {
        key.is_some() && key == self.seed.map(|seed| seed.key_of(transaction))
    }
}

#[derive(Debug, Default)]
pub struct Manager {
    /// `None` after a restart.
    pub(super) owner: Option<Owner>,
    /// The client that began it, unless that has been forgotten.
    creator: Option<ClientKey>,
    /// Apart from this space itself. One that has nothing more to hear is removed.
    participants: BTreeMap<ParticipantName, CrashCount>,
    votes_missing: usize,
    /// Whether its creator has said that it will not renew it.
    has_fixed_lease: bool,
}

impl Manager {
    pub fn begun_by(creator: ClientKey, owner: Owner) -> Self {
        Self { creator: Some(creator), owner: Some(owner), ..Self::default() }
    }

    /// For a transaction whose outcome had been left to this participant before a restart.
    pub fn handed_over_to(name: ParticipantName) -> Self {
        // Nobody can join any more, so the crash count no longer matters.
        Self { participants: [(name, CrashCount(0))].into(), ..Self::default() }
    }

    pub fn creator(&self) -> Option<ClientKey> {
        self.creator
    }

    pub fn has_fixed_lease(&self) -> bool {
        self.has_fixed_lease
    }

    pub fn fix_lease(&mut self) {
        self.has_fixed_lease = true;
    }

    pub fn forget_creator(&mut self) {
        self.creator = None;
    }

    pub fn participants(&self) -> &BTreeMap<ParticipantName, CrashCount> {
        &self.participants
    }

    /// Enrols all or none.
    pub fn enrol<'a>(
        &mut self,
        joiners: impl Iterator<Item = &'a (ParticipantName, CrashCount)> + Clone,
        limit: usize,
    ) -> Result<(), Failure> {
        let known = &mut self.participants;
        if joiners.clone().any(|(name, count)| known.get(name).is_some_and(|known| known != count))
        {
            return Err(TransactionError::CrashCount.into());
        }
        if known.len() + joiners.clone().filter(|(name, _)| !known.contains_key(name)).count()
            > limit
        {
            return Err(Failure::limit("participants", limit));
        }
        known.extend(joiners.cloned());
        Ok(())
    }

    pub fn expect_votes(&mut self) {
        self.votes_missing = self.participants.len();
    }

    pub fn count_vote(&mut self, name: &ParticipantName, vote: Vote) {
        self.votes_missing -= 1;
        if !matches!(vote, Vote::Prepared | Vote::Committed) {
            self.participants.remove(name);
        }
    }

    pub fn has_all_votes(&self) -> bool {
        self.votes_missing == 0
    }
}
