//! How recent transactions ended, in bounded memory.

use std::collections::{BTreeSet, VecDeque};

use hashbrown::HashMap;
use space_core::__private::LeaseId;
use space_core::AbortCause;

use super::effects::Effect;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// A top-level transaction's work is real. Only this ending is stored.
    Committed,
    /// A child's work has passed to its parent.
    Promoted,
    Aborted(AbortCause),
}

#[derive(Debug, Default)]
pub struct Outcomes {
    endings: HashMap<LeaseId, Ending>,
    /// Oldest first.
    order: VecDeque<(LeaseId, Ending)>,
    /// The greatest id whose commit has been forgotten.
    forgot: Option<LeaseId>,
}

impl Outcomes {
    pub fn get(&self, id: LeaseId) -> Option<Ending> {
        self.endings.get(&id).copied()
    }

    /// Whether it is certain that this top-level transaction has not committed.
    pub fn rules_out_commit(&self, id: LeaseId) -> bool {
        Some(id) > self.forgot && self.get(id) != Some(Ending::Committed)
    }

    pub fn remember(&mut self, id: LeaseId, ending: Ending, limit: usize) {
        if self.order.len() >= limit
            && let Some((oldest, its_ending)) = self.order.pop_front()
        {
            self.endings.remove(&oldest);
            self.forgot = self.forgot.max((its_ending == Ending::Committed).then_some(oldest));
        }
        self.endings.insert(id, ending);
        self.order.push_back((id, ending));
    }

    pub fn restore(&mut self, committed: BTreeSet<LeaseId>, forgot: Option<LeaseId>, limit: usize) {
        self.forgot = forgot;
        committed.into_iter().for_each(|id| self.remember(id, Ending::Committed, limit));
    }

    pub fn effects(&self) -> impl Iterator<Item = Effect> {
        let committed = self.order.iter().filter(|(_, ending)| *ending == Ending::Committed);
        committed.map(|(id, _)| Effect::Committed(*id)).chain(self.forgot.map(Effect::Forgot))
    }
}
