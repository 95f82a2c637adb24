//! Which transactions wait for each other's locks, and the search for a cycle among them.
//!
//! Only a transaction that waits can be in a cycle, so the search goes from each such through its
//! entries to those who wait for them. Waiters and holders are joined through the template, so it
//! costs the waiters plus the locks, not their product. It goes on in steps while the space changes,
//! and checks a cycle once more before it reports it.

use std::collections::{BTreeMap, BTreeSet};

use space_core::ids::Serial;
use space_core::wire::Unless;

use super::table::Waiters;
use super::waiter::{Lane, Stage};
use super::watches::WatchKey;
use crate::engine::cost::{Budget, spend};
use crate::engine::ids::WaiterId;
use crate::engine::store::{Lineage, Need, Reach, Slot, Store, Want};
use crate::engine::time::Time;

/// What the search needs to know of the open transactions.
pub trait Holders {
    fn lineage(&self, transaction: Serial) -> Option<&Lineage>;
    fn children(&self, transaction: Serial) -> impl Iterator<Item = Serial>;
    /// The first entry from this one on that it has a lock on.
    fn entry_from(&self, transaction: Serial, from: Serial) -> Option<(Serial, Slot)>;
}

pub struct Scene<'a, H> {
    pub waiters: &'a Waiters,
    pub store: &'a Store,
    pub holders: &'a H,
    pub now: Time,
}

/// The children of one transaction, or the top-level ones, in whose branch lies a lock that stands
/// in the way of one template. Such a lock comes within a relative's reach only when the whole
/// branch has ended, so it is the branch that is waited for.
type Branches = (WatchKey, Need, Option<Serial>);

/// Because of `waiter`, `blocked` cannot end before those branches do, apart from its own.
#[derive(Clone, Copy, Debug)]
struct Obstacle {
    waiter: WaiterId,
    blocked: Serial,
    own: Option<Serial>,
}

/// A transaction on the search's trail. The next one waits for it.
#[derive(Debug)]
struct Visit {
    branch: Serial,
    /// The transactions of its branch whose entries are still to be looked at, the current one last.
    holders: Vec<Serial>,
    /// The current one's entry that is being looked at.
    entry: Serial,
    /// Who waits for that.
    waiter: Option<(WaiterId, Need)>,
}

#[derive(Debug, Default)]
struct Search {
    /// The suspects from this one on have yet to be noted, if they came before this time.
    unnoted: Option<(WaiterId, Time)>,
    obstacles: BTreeMap<Branches, Vec<Obstacle>>,
    /// The transactions that wait, and may yet turn out to be in a cycle.
    blocked: BTreeSet<Serial>,
    trail: Vec<Visit>,
    on_trail: BTreeMap<Serial, usize>,
}

#[derive(Debug, Default)]
pub struct Deadlocks {
    /// The calls that can be in a deadlock: those under a transaction that wait for a lock.
    suspects: BTreeSet<WaiterId>,
    is_check_scheduled: bool,
    search: Option<Search>,
}

impl Deadlocks {
    pub fn add_suspect(&mut self, waiter: WaiterId) {
        self.suspects.insert(waiter);
    }

    pub fn remove_suspect(&mut self, waiter: WaiterId) {
        self.suspects.remove(&waiter);
    }

    pub fn suspect_from(&self, first: WaiterId) -> Option<WaiterId> {
        self.suspects.range(first..).next().copied()
    }

    /// True if the caller must now schedule a check.
    pub fn needs_check(&mut self) -> bool {
        !self.suspects.is_empty() && !std::mem::replace(&mut self.is_check_scheduled, true)
    }

    /// Begins a search among the calls that have waited since `since` or longer.
    pub fn begin_check(&mut self, since: Time) {
        self.search = Some(Search { unnoted: Some((WaiterId::MIN, since)), ..Search::default() });
    }

    #[inline]
    pub fn is_checking(&self) -> bool {
        self.search.is_some()
    }

    /// Goes on until it has a cycle, in which each waits for the next, or the budget or the search ends.
    pub fn find_cycle(
        &mut self,
        scene: &Scene<'_, impl Holders>,
        budget: Budget,
    ) -> Option<Vec<Serial>> {
        let search = self.search.as_mut()?;
        loop {
            spend(4);
            if let Some((from, since)) = search.unnoted {
                let next = self
                    .suspects
                    .range(from..)
                    .next()
                    .filter(|id| scene.waiters[**id].call.arrived <= since);
                search.unnoted = next.map(|id| (WaiterId(id.0 + 1), since));
                next.into_iter().for_each(|id| search.note(*id, scene));
            } else if let Some(&first) = search.blocked.first().filter(|_| search.trail.is_empty())
            {
                search.visit(first);
            } else if search.trail.is_empty() {
                (self.search, self.is_check_scheduled) = (None, false);
                return None;
            } else if let Some(cycle) = search.walk(scene, &self.suspects) {
                return Some(cycle);
            }
            if budget.is_spent() {
                return None;
            }
        }
    }
}

impl Search {
    fn note(&mut self, id: WaiterId, scene: &Scene<'_, impl Holders>) {
        let (waiter, holders) = (&scene.waiters[id], scene.holders);
        let Some(path) = waiter.under.as_ref().map(Lineage::path) else { return };
        if holders.entry_from(path[0], Serial::MIN).is_none()
            && holders.children(path[0]).next().is_none()
        {
            // It holds nothing that another could wait for, as with an idle worker.
            return;
        }
        self.blocked.extend(path);
        let levels = [None].into_iter().chain(path.iter().copied().map(Some));
        for (level, parent) in levels.enumerate() {
            // What lies in the way at one level holds up the waiter's branch from there down.
            let (held_up, own) = (&path[level.min(path.len() - 1)..], path.get(level).copied());
            for watch in &waiter.watches {
                spend(4 + held_up.len());
                let obstacles =
                    self.obstacles.entry((*watch, waiter.call.need(), parent)).or_default();
                obstacles.extend(held_up.iter().map(|&blocked| Obstacle {
                    waiter: id,
                    blocked,
                    own,
                }));
            }
        }
    }

    fn visit(&mut self, branch: Serial) {
        self.on_trail.insert(branch, self.trail.len());
        self.trail.push(Visit { branch, holders: vec![branch], entry: Serial::MIN, waiter: None });
    }

    /// Takes one step of a depth-first search.
    fn walk(
        &mut self,
        scene: &Scene<'_, impl Holders>,
        suspects: &BTreeSet<WaiterId>,
    ) -> Option<Vec<Serial>> {
        let visit = self.trail.last_mut()?;
        let Some(&holder) = visit.holders.last() else {
            self.blocked.remove(&visit.branch);
            self.on_trail.remove(&visit.branch);
            self.trail.pop();
            return None;
        };
        let Some((entry, slot)) = scene.holders.entry_from(holder, visit.entry) else {
            visit.holders.pop();
            visit.holders.extend(scene.holders.children(holder));
            visit.entry = Serial::MIN;
            return None;
        };
        let branch = visit.branch;
        let found = self.obstacle_at(slot, holder, branch, scene, suspects);
        let visit = self.trail.last_mut()?;
        visit.entry = Serial(entry.0 + u64::from(found.is_none()));
        let (Obstacle { waiter, blocked, .. }, need) = found?;
        visit.waiter = Some((waiter, need));
        let Some(&start) = self.on_trail.get(&blocked) else {
            self.visit(blocked);
            return None;
        };
        let cycle = self.trail.split_off(start);
        cycle.iter().for_each(|visit| _ = self.on_trail.remove(&visit.branch));
        let is_real = cycle.iter().all(|visit| visit.still_holds(scene, suspects));
        is_real.then(|| cycle.iter().rev().map(|visit| visit.branch).collect())
    }

    /// Someone who waits for a lock of `holder`, which lies in `branch`, and has not been cleared.
    fn obstacle_at(
        &mut self,
        slot: Slot,
        holder: Serial,
        branch: Serial,
        scene: &Scene<'_, impl Holders>,
        suspects: &BTreeSet<WaiterId>,
    ) -> Option<(Obstacle, Need)> {
        let (parent, entry) = (scene.holders.lineage(branch)?.parent(), scene.store.entry(slot));
        let (met, mut found) = (scene.waiters.watches.meet(&entry), None);
        for need in needs(scene.waiters).filter(|need| is_in_the_way(holder, slot, *need, scene)) {
            met.each((Stage::Parked, Lane::Lock(need)), |watch| {
                let Some(obstacles) = self.obstacles.get_mut(&(watch, need, parent)) else {
                    return true;
                };
                for position in (0..obstacles.len()).rev() {
                    spend(2);
                    let obstacle @ Obstacle { waiter, blocked, own } = obstacles[position];
                    let waits = suspects.contains(&waiter)
                        && scene.waiters[waiter].watches.contains(&watch);
                    if !waits || !self.blocked.contains(&blocked) {
                        obstacles.swap_remove(position);
                    } else if own != Some(branch) {
                        found = Some((obstacle, need));
                        break;
                    }
                }
                found.is_none()
            });
        }
        found
    }
}

impl Visit {
    fn still_holds(&self, scene: &Scene<'_, impl Holders>, suspects: &BTreeSet<WaiterId>) -> bool {
        let (Some(&holder), Some((waiter, need))) = (self.holders.last(), self.waiter) else {
            return false;
        };
        let held =
            scene.holders.entry_from(holder, self.entry).filter(|(entry, _)| *entry == self.entry);
        suspects.contains(&waiter)
            && scene.holders.lineage(self.branch).is_some()
            && held.is_some_and(|(_, slot)| is_in_the_way(holder, slot, need, scene))
    }
}

/// What those who wait for a lock may need.
fn needs(waiters: &Waiters) -> impl Iterator<Item = Need> {
    const WANTS: [Want; 4] =
        [Want::Shared, Want::Sole, Want::Absence(Unless::Exists), Want::Absence(Unless::Waits)];
    waiters.reaches().iter().flat_map(|&reach| {
        let wants = if reach == Reach::All { &WANTS[..] } else { &WANTS[..2] };
        wants.iter().map(move |&want| Need { want, reach })
    })
}

fn is_in_the_way(holder: Serial, slot: Slot, need: Need, scene: &Scene<'_, impl Holders>) -> bool {
    let record = scene.store.record(slot);
    let locks = record
        .locks()
        .filter(|locks| need.reach.covers(locks.timing()) && record.deadline > scene.now);
    locks
        .zip(scene.holders.lineage(holder))
        .is_some_and(|(locks, holder)| locks.stands_in_the_way(holder, need.want))
}
