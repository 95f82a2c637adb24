//! Which transactions wait for each other's locks, and the search for a cycle among them.
//!
//! Many waiters often share a template, and many transactions hold its matches. They are joined
//! through the template, so a check costs the waiters plus the locks, not their product.

use std::collections::{BTreeMap, BTreeSet};

use space_core::ids::Serial;

use super::watches::WatchKey;
use crate::engine::ids::WaiterId;
use crate::engine::store::{Lineage, Locks, Want};

/// The calls that can be in a deadlock: those under a transaction that wait for a lock.
#[derive(Debug, Default)]
pub struct Suspects {
    waiters: BTreeSet<WaiterId>,
    is_check_scheduled: bool,
}

impl Suspects {
    pub fn add(&mut self, waiter: WaiterId) {
        self.waiters.insert(waiter);
    }

    pub fn remove(&mut self, waiter: WaiterId) {
        self.waiters.remove(&waiter);
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = WaiterId> {
        self.waiters.iter().copied()
    }

    /// True if the caller must now schedule a check.
    pub fn needs_check(&mut self) -> bool {
        !self.waiters.is_empty() && !std::mem::replace(&mut self.is_check_scheduled, true)
    }

    pub fn note_checked(&mut self) {
        self.is_check_scheduled = false;
    }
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
pub struct WaitGraph {
    obstacles: BTreeMap<Serial, Vec<Obstacle>>,
    branches: BTreeMap<Branches, BTreeSet<Serial>>,
}

impl WaitGraph {
    pub fn add_wait(&mut self, waiter: WaiterId, under: &Lineage, watch: WatchKey, want: Want) {
        let path = under.path();
        for (level, parent) in levels(path).enumerate() {
            // What lies in the way at one level holds up the waiter's branch from there down.
            for blocked in &path[level.min(path.len() - 1)..] {
                let obstacle = Obstacle {
                    waiter,
                    branches: (watch, want, parent),
                    own: path.get(level).copied(),
                };
                self.obstacles.entry(*blocked).or_default().push(obstacle);
            }
        }
    }

    /// Notes the locks on one of a template's matches.
    pub fn add_locks(&mut self, watch: WatchKey, want: Want, locks: &Locks) {
        for holder in locks.in_the_way_of(want) {
            for (parent, branch) in levels(holder.path()).zip(holder.path()) {
                self.branches.entry((watch, want, parent)).or_default().insert(*branch);
            }
        }
    }

    /// A depth-first search, which removes from the graph all that leads to no cycle.
    pub fn find_cycle(&mut self, suspects: &Suspects) -> Option<Vec<Serial>> {
        let (mut trail, mut positions) = (Vec::new(), BTreeMap::new());
        loop {
            let next = match trail.last() {
                None => *self.obstacles.first_key_value()?.0,
                Some(blocked) => match self.waited_for(suspects, *blocked) {
                    Some(holder) => holder,
                    None => {
                        self.obstacles.remove(blocked);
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
    fn waited_for(&mut self, suspects: &Suspects, blocked: Serial) -> Option<Serial> {
        loop {
            let Obstacle { waiter, branches, own } = *self.obstacles.get(&blocked)?.last()?;
            let branches = self.branches.entry(branches).or_default();
            match branches.iter().copied().find(|branch| Some(*branch) != own) {
                Some(branch) if suspects.waiters.contains(&waiter) => {
                    if self.obstacles.contains_key(&branch) {
                        return Some(branch);
                    }
                    branches.remove(&branch);
                }
                _ => _ = self.obstacles.get_mut(&blocked)?.pop(),
            }
        }
    }
}

/// The whole space, then each transaction of the path.
fn levels(path: &[Serial]) -> impl Iterator<Item = Option<Serial>> {
    [None].into_iter().chain(path.iter().copied().map(Some))
}
