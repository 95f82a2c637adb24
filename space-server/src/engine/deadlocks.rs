//! Finds cycles of transactions that wait for each other's locks, and breaks them (TX.3.5).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use space_core::__private::Serial;
use space_core::{AbortCause, TransactionError};

use super::store::locks::{Lineage, Want};
use super::time::Time;
use super::{Engine, Timer, WaiterId};

/// How long a cycle must stand. A shorter one may still end by a timeout or a new entry.
const PATIENCE: Duration = Duration::from_secs(5);

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// Because of `waiter`, `blocked` cannot finish before `holder` does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Edge {
    blocked: Serial,
    holder: Serial,
    waiter: WaiterId,
}

#[derive(Debug, Default)]
pub struct Deadlocks {
    /// Waiters under a transaction that want a lock.
    pub candidates: BTreeSet<WaiterId>,
    first_seen: BTreeMap<Edge, Time>,
    check_is_due: bool,
}

impl Engine {
    pub(super) fn watch_for_deadlock(&mut self, waiter: WaiterId) {
        self.deadlocks.candidates.insert(waiter);
        self.schedule_deadlock_check();
    }

    fn schedule_deadlock_check(&mut self) {
        if !self.deadlocks.check_is_due && !self.deadlocks.candidates.is_empty() {
            self.deadlocks.check_is_due = true;
            self.timers.add(self.now.after(CHECK_EVERY), Timer::Deadlocks);
        }
    }

    pub(super) fn break_deadlocks(&mut self) {
        let earlier = std::mem::take(&mut self.deadlocks.first_seen);
        let mut standing = BTreeMap::<_, Vec<_>>::new();
        for edge in self.edges() {
            let since = earlier.get(&edge).copied().unwrap_or(self.now);
            self.deadlocks.first_seen.insert(edge, since);
            if since.after(PATIENCE) <= self.now {
                standing.entry(edge.blocked).or_default().push(edge);
            }
        }
        let mut cleared = BTreeSet::new();
        while let Some(cycle) = self.find_cycle(&standing, &mut cleared) {
            self.break_cycle(cycle);
            // A freed lock can end other waits, and with them other cycles.
            self.wake_waiters();
        }
        self.deadlocks.check_is_due = false;
        self.schedule_deadlock_check();
    }

    fn edges(&mut self) -> BTreeSet<Edge> {
        let mut edges = BTreeSet::new();
        for &id in &self.deadlocks.candidates {
            let waiter = &self.waiters[id];
            let (Some(under), Some(template)) = (&waiter.under, waiter.call.op.template()) else {
                continue;
            };
            let root = &self.transactions[under.root()];
            if root.entries.is_empty() && root.children.is_empty() {
                // It holds nothing that another could wait for, as with an idle worker.
                continue;
            }
            let Ok(matches) = self.store.matches(template, self.now) else { continue };
            for locks in matches.locked(Some(under)) {
                let readers = locks.readers.iter().filter(|_| waiter.call.want() == Want::Sole);
                for holder in locks.exclusive_holders().chain(readers) {
                    edges.extend(edges_between(under, holder, id));
                }
            }
        }
        edges
    }

    /// A depth-first search. `cleared` holds those from which no cycle can be reached.
    fn find_cycle(
        &self,
        standing: &BTreeMap<Serial, Vec<Edge>>,
        cleared: &mut BTreeSet<Serial>,
    ) -> Option<Vec<Serial>> {
        let holders_of = |blocked: Serial| {
            let edges = standing.get(&blocked).into_iter().flatten();
            let live = |edge: &&Edge| {
                self.deadlocks.candidates.contains(&edge.waiter)
                    && self.transactions.get(edge.holder).is_some()
            };
            edges.filter(live).map(|edge| edge.holder)
        };
        for &start in standing.keys() {
            let mut trail = vec![(start, holders_of(start))];
            let mut positions = BTreeMap::from([(start, 0)]);
            while let Some((blocked, holders)) = trail.last_mut() {
                let Some(holder) = holders.find(|holder| !cleared.contains(holder)) else {
                    cleared.insert(*blocked);
                    trail.pop();
                    continue;
                };
                if let Some(position) = positions.insert(holder, trail.len()) {
                    return Some(trail[position..].iter().map(|(serial, _)| *serial).collect());
                }
                trail.push((holder, holders_of(holder)));
            }
        }
        None
    }

    fn break_cycle(&mut self, mut cycle: Vec<Serial>) {
        let youngest = (0..cycle.len()).max_by_key(|position| cycle[*position]).unwrap_or(0);
        cycle.rotate_left(youngest);
        let error = TransactionError::deadlock(
            cycle.iter().map(|serial| self.transactions[*serial].id.clone()).collect(),
        );
        let mut doomed = vec![cycle[0]];
        while let Some(serial) = doomed.pop() {
            let transaction = &self.transactions[serial];
            doomed.extend(&transaction.children);
            if transaction.is_active() {
                for waiter in transaction.waiters.clone() {
                    self.fail_waiter(waiter, error.clone().into());
                }
            }
        }
        self.abort(cycle[0], AbortCause::Deadlock);
    }
}

/// A lock comes within reach only when it has been passed up to a common ancestor. So the wait is
/// for the holder's branch below that ancestor, and it holds up the waiter's whole branch.
fn edges_between(
    under: &Lineage,
    holder: &Lineage,
    waiter: WaiterId,
) -> impl Iterator<Item = Edge> {
    let (under, holder) = (under.path(), holder.path());
    let common = under.iter().zip(holder).take_while(|(a, b)| a == b).count();
    let branch = &under[common.min(under.len() - 1)..];
    holder.get(common).into_iter().flat_map(move |&holder| {
        branch.iter().map(move |&blocked| Edge { blocked, holder, waiter })
    })
}
