//! How recent transactions ended, in bounded memory.

use std::collections::{BTreeMap, VecDeque};

use space_core::SpaceId;
use space_core::ids::{LeaseId, Level};

use crate::engine::collections::RisingMap;
use crate::engine::ending::Ending;

#[derive(Debug, Default)]
pub struct Outcomes {
    endings: RisingMap<Level, Ending>,
    /// Oldest first.
    order: VecDeque<(Level, Ending)>,
    /// For each manager, the greatest id whose stored ending has been forgotten.
    forgot: BTreeMap<SpaceId, LeaseId>,
}

impl Outcomes {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn get(&self, level: Level) -> Option<Ending> {
        self.endings.get(level).copied()
    }

    /// Whether it is certain that this top-level transaction, which is not open, has not committed here.
    pub fn rules_out_commit(&self, level: Level) -> bool {
        Some(&level.lease) > self.forgot.get(&level.manager)
            && !self.get(level).is_some_and(Ending::is_stored)
    }

    pub fn remember(&mut self, level: Level, ending: Ending, limit: usize) {
        if self.order.len() >= limit
            && let Some((oldest, its_ending)) = self.order.pop_front()
        {
            self.endings.remove(oldest);
            if its_ending.is_stored() {
                self.forget_up_to(oldest);
            }
        }
        self.endings.insert(level, ending);
        self.order.push_back((level, ending));
    }

    pub fn forget_up_to(&mut self, level: Level) {
        let greatest = self.forgot.entry(level.manager).or_insert(level.lease);
        *greatest = level.lease.max(*greatest);
    }

    /// The endings that outlast a restart, oldest first.
    pub fn stored(&self) -> impl Iterator<Item = (Level, Ending)> {
        self.order.iter().copied().filter(|(_, ending)| ending.is_stored())
    }

    /// For each manager, the greatest id whose stored ending has been forgotten.
    pub fn forgotten(&self) -> impl Iterator<Item = Level> {
        self.forgot.iter().map(|(manager, lease)| Level { manager: *manager, lease: *lease })
    }
}
