//! Finds cycles of transactions that wait for each other's locks, and breaks them (TX.3.5).
//!
//! Many waiters often share a template, and many transactions hold its matches. They are joined
//! through the template, so a check costs the waiters plus the locks, not their product.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use space_core::__private::Serial;
use space_core::{AbortCause, TransactionError};

use super::store::locks::Want;
use super::watches::WatchKey;
use super::{Engine, Timer, WaiterId};

/// How old each wait in a cycle must be. A younger one may still end by a timeout or a new entry.
const PATIENCE: Duration = Duration::from_secs(5);

const CHECK_EVERY: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub struct Deadlocks {
    /// Waiters under a transaction that want a lock.
    pub candidates: BTreeSet<WaiterId>,
    check_is_due: bool,
}

/// The children of one transaction, or the top-level ones, in whose branch lies a lock that stands
/// in the way of one template. Such a lock comes within a relative's reach only when the whole
/// branch has ended, so it is the branch that is waited for.
type Branches = (WatchKey, Want, Option<Serial>);

/// Because of `waiter`, a transaction cannot end before those branches do, apart from its own.
struct Obstacle {
    waiter: WaiterId,
    branches: Branches,
    own: Option<Serial>,
}

#[derive(Default)]
struct Graph {
    obstacles: BTreeMap<Serial, Vec<Obstacle>>,
    branches: BTreeMap<Branches, BTreeSet<Serial>>,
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
        let mut graph = self.graph();
        while let Some(cycle) = self.find_cycle(&mut graph) {
            self.break_cycle(cycle);
            // A freed lock can end other waits, and with them other cycles.
            self.wake_waiters();
        }
        self.deadlocks.check_is_due = false;
        self.schedule_deadlock_check();
    }

    fn graph(&mut self) -> Graph {
        let (mut graph, mut searched) = (Graph::default(), BTreeSet::new());
        let waiters = self.deadlocks.candidates.iter().map(|id| &self.waiters[*id]);
        let patient = waiters.take_while(|waiter| waiter.call.arrived.after(PATIENCE) <= self.now);
        for (waiter, &watch) in
            patient.flat_map(|waiter| waiter.watches.iter().map(move |watch| (waiter, watch)))
        {
            let (Some(under), want) = (&waiter.under, waiter.call.want()) else { continue };
            let root = &self.transactions[under.root()];
            if root.entries.is_empty() && root.children.is_empty() {
                // It holds nothing that another could wait for, as with an idle worker.
                continue;
            }
            let path = under.path();
            for (level, parent) in levels(path).enumerate() {
                // What lies in the way at one level holds up the waiter's branch from there down.
                for blocked in &path[level.min(path.len() - 1)..] {
                    let obstacle = Obstacle {
                        waiter: waiter.call.id,
                        branches: (watch, want, parent),
                        own: path.get(level).copied(),
                    };
                    graph.obstacles.entry(*blocked).or_default().push(obstacle);
                }
            }
            if searched.insert((watch, want))
                && let Ok(matches) =
                    self.store.matches(self.waiters.watches.template(watch), self.now)
            {
                for locks in matches.locked() {
                    for holder in locks
                        .exclusive_holders()
                        .chain(locks.readers.iter().filter(|_| want == Want::Sole))
                    {
                        for (parent, branch) in levels(holder.path()).zip(holder.path()) {
                            graph
                                .branches
                                .entry((watch, want, parent))
                                .or_default()
                                .insert(*branch);
                        }
                    }
                }
            }
        }
        graph
    }

    /// A depth-first search, which removes from the graph all that leads to no cycle.
    fn find_cycle(&self, graph: &mut Graph) -> Option<Vec<Serial>> {
        let (mut trail, mut positions) = (Vec::new(), BTreeMap::new());
        loop {
            let next = match trail.last() {
                None => *graph.obstacles.first_key_value()?.0,
                Some(blocked) => match self.waited_for(graph, *blocked) {
                    Some(holder) => holder,
                    None => {
                        graph.obstacles.remove(blocked);
                        trail.pop();
                        continue;
                    }
                },
            };
            if let Some(position) = positions.insert(next, trail.len()) {
                return Some(trail.split_off(position));
            }
            trail.push(next);
        }
    }

    /// Some transaction that `blocked` waits for, and that may itself be waiting.
    fn waited_for(&self, graph: &mut Graph, blocked: Serial) -> Option<Serial> {
        loop {
            let Obstacle { waiter, branches, own } = *graph.obstacles.get(&blocked)?.last()?;
            let branches = graph.branches.entry(branches).or_default();
            match branches.iter().copied().find(|branch| Some(*branch) != own) {
                Some(branch) if self.deadlocks.candidates.contains(&waiter) => {
                    if graph.obstacles.contains_key(&branch) {
                        return Some(branch);
                    }
                    branches.remove(&branch);
                }
                _ => _ = graph.obstacles.get_mut(&blocked)?.pop(),
            }
        }
    }

    fn break_cycle(&mut self, mut cycle: Vec<Serial>) {
        let youngest = (0..cycle.len())
            .max_by_key(|position| (self.transactions[cycle[*position]].since, cycle[*position]))
            .unwrap_or(0);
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

/// The whole space, then each transaction of the path.
fn levels(path: &[Serial]) -> impl Iterator<Item = Option<Serial>> {
    [None].into_iter().chain(path.iter().copied().map(Some))
}
