//! Deadlocks that no one partition can see. Each tells home of its long waits, and home looks for a cycle.

use std::collections::BTreeSet;
use std::time::Duration;

use space_core::TransactionId;
use space_core::routing::PartitionIndex;
use space_core::wire::{LongWait, Op, Reply};

use super::deadlocks::PATIENCE;
use super::state::Engine;
use super::step::Step;
use crate::engine::clients::Layout;
use crate::engine::cost::spend;
use crate::engine::ids::WaiterId;
use crate::engine::store::Need;
use crate::engine::transactions::QueryPurpose;

/// The most waits in one report. Those of the oldest calls come first.
const REPORTED: usize = 512;
/// The most holders that are named for one call.
const HOLDERS: usize = 16;
/// A partition that has waits reports much more often than this.
const REPORT_LASTS: Duration = Duration::from_secs(2);

impl Engine {
    pub(super) fn begin_gathering_long_waits(&mut self) {
        if self.layout().is_some() {
            self.long_waits.gathering.get_or_insert((Vec::new(), WaiterId::MIN));
        }
    }

    /// Looks at one more waiter, or sends the report. False if there was nothing to do.
    pub(super) fn gather_long_waits(&mut self) -> bool {
        let Some((mut waits, from)) = self.long_waits.gathering.take() else { return false };
        let is_old = |id: &WaiterId| self.waiters[*id].call.arrived.after(PATIENCE) <= self.now;
        if let Some(id) =
            self.deadlocks.suspect_from(from).filter(is_old).filter(|_| waits.len() < REPORTED)
        {
            waits.extend(self.long_waits_of(id));
            self.long_waits.gathering = Some((waits, WaiterId(id.0 + 1)));
        } else if let Some(Layout { map, own, .. }) = self.layout().filter(|_| !waits.is_empty()) {
            match *own {
                PartitionIndex::HOME => drop(self.take_long_waits(PartitionIndex::HOME, waits)),
                partition => {
                    self.query(map.home(), Op::Waits { partition, waits }, QueryPurpose::Unawaited)
                }
            }
        }
        true
    }

    fn long_waits_of(&mut self, id: WaiterId) -> Vec<LongWait> {
        let waiter = &self.waiters[id];
        let Some(under) = waiter.under.clone() else { return Vec::new() };
        let Need { want, reach } = waiter.call.need();
        let plain: Vec<_> = waiter
            .call
            .op
            .templates()
            .iter()
            .map(|template| template.clone().into_plain())
            .collect();
        let mut holders = BTreeSet::new();
        // If an index is not ready, the next round sees more.
        let _ = self.search(&plain, reach, None, |store, seeker| {
            store.ask_each(&plain, seeker, |matches| {
                let has_enough = matches.find_locked(|locks| {
                    holders.extend(
                        locks.in_the_way_of(want).take(HOLDERS).map(|holder| holder.root()),
                    );
                    holders.len() >= HOLDERS
                });
                has_enough.map(drop)
            })
        });
        spend(4 + holders.len());
        let Some(blocked) = self.transactions.get(under.root()) else { return Vec::new() };
        let others = holders.into_iter().filter(|holder| *holder != under.root());
        let wait_for = |holder| {
            let holder = self.transactions.get(holder)?.id.clone();
            Some(LongWait {
                blocked: blocked.id.clone(),
                holder,
                age: blocked.since.until(self.now),
            })
        };
        others.filter_map(wait_for).take(HOLDERS).collect()
    }

    pub(super) fn take_long_waits(
        &mut self,
        partition: PartitionIndex,
        mut waits: Vec<LongWait>,
    ) -> Step {
        if let Some(map) = self.layout().map(|layout| layout.map.clone())
            && map.indexes().any(|known| known == partition)
        {
            waits.truncate(REPORTED + HOLDERS);
            self.long_waits.note(partition, waits, self.now, self.now.before(REPORT_LASTS.into()));
            match self.long_waits.take_cycle(|id| map.index_of(id.manager()).is_some()) {
                Some(cycle) if cycle[0].manager() == self.run.space => {
                    drop(self.break_distant_deadlock(&cycle))
                }
                Some(cycle) => self.query(
                    cycle[0].manager(),
                    Op::BreakDeadlock { cycle },
                    QueryPurpose::Unawaited,
                ),
                None => {}
            }
        }
        Step::Answer(Reply::Done)
    }

    pub(super) fn break_distant_deadlock(&mut self, cycle: &[TransactionId]) -> Step {
        let victim = cycle
            .first()
            .filter(|id| id.manager() == self.run.space)
            .and_then(|id| self.transactions.find(id.level()));
        if let Some(victim) = victim.filter(|victim| victim.is_active()) {
            self.abort_for_deadlock(victim.lineage.own(), cycle.to_vec());
        }
        Step::Answer(Reply::Done)
    }
}
