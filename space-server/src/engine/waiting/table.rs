//! All calls that wait, filed under what they wait for, and which of them a change concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;

use hashbrown::HashMap;
use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;

use super::waiter::{Lane, Wait, Waiter};
use super::watches::{WatchKey, Watches};
use crate::engine::cost::count_look;
use crate::engine::ending::Ending;
use crate::engine::ids::WaiterId;
use crate::engine::store::{Gate, Locks, Slot, Store, Want};

#[derive(Debug, Default)]
pub struct Waiters {
    parked: HashMap<WaiterId, Waiter>,
    last_id: u64,
    /// What the parked calls count as toward their share of the memory.
    bytes: usize,
    watches: Watches<(Lane, WaiterId)>,
    /// How many wait in an `IfExists` lane.
    if_exists: usize,
    deferred: BTreeSet<WaiterId>,
    renewals: BTreeSet<(Serial, WaiterId)>,
    /// Entries that a waiter may now be able to have, in their order.
    changed: BTreeMap<Serial, Slot>,
    /// Templates whose last locked match may have gone.
    to_review: BTreeSet<WatchKey>,
    /// Waiters that are to run again. Some may have been answered since.
    to_retry: BTreeSet<WaiterId>,
}

impl Index<WaiterId> for Waiters {
    type Output = Waiter;

    fn index(&self, id: WaiterId) -> &Waiter {
        count_look();
        &self.parked[&id]
    }
}

/// Who waits.
impl Waiters {
    pub fn len(&self) -> usize {
        self.parked.len()
    }

    pub fn get(&self, id: WaiterId) -> Option<&Waiter> {
        self.parked.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        self.parked.values()
    }

    pub fn new_id(&mut self) -> WaiterId {
        self.last_id += 1;
        WaiterId(self.last_id)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether any call waits for an entry.
    pub fn has_templates(&self) -> bool {
        !self.watches.is_empty()
    }

    pub fn template(&self, watch: WatchKey) -> &EncodedTemplate {
        self.watches.template(watch)
    }

    pub fn insert(&mut self, mut waiter: Waiter) {
        let id = waiter.call.id;
        match waiter.wait {
            Wait::Match => {
                waiter.watches =
                    self.watches.add_all(waiter.call.op.templates(), || waiter.lanes());
                self.if_exists += usize::from(waiter.call.is_if_exists());
            }
            Wait::Store => drop(self.deferred.insert(id)),
            Wait::Settlement(entry) => drop(self.renewals.insert((entry, id))),
            _ => {}
        }
        self.bytes += waiter.bytes();
        self.parked.insert(id, waiter);
    }

    pub fn remove(&mut self, id: WaiterId) -> Waiter {
        let waiter = self.parked.remove(&id).expect("only parked waiters are filed");
        match waiter.wait {
            Wait::Match => {
                waiter.watches.iter().for_each(|watch| self.watches.remove(*watch, waiter.lanes()));
                self.if_exists -= usize::from(waiter.call.is_if_exists());
            }
            Wait::Store => drop(self.deferred.remove(&id)),
            Wait::Settlement(entry) => drop(self.renewals.remove(&(entry, id))),
            _ => {}
        }
        self.bytes -= waiter.bytes();
        waiter
    }

    /// The waiters of one template in one lane, oldest first.
    fn lane(&self, watch: WatchKey, lane: Lane) -> impl Iterator<Item = WaiterId> {
        self.watches
            .members(watch)
            .range((lane, WaiterId::MIN)..=(lane, WaiterId::MAX))
            .map(|(_, id)| *id)
    }
}

/// Who is to run again.
impl Waiters {
    pub fn retry(&mut self, ids: impl IntoIterator<Item = WaiterId>) {
        self.to_retry.extend(ids);
    }

    /// Retries a commit or abort, whose transaction has ended thus.
    pub fn retry_knowing(&mut self, id: WaiterId, ending: Ending) {
        self.parked.entry(id).and_modify(|waiter| waiter.call.ending = Some(ending));
        self.retry([id]);
    }

    pub fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub fn retry_deferred(&mut self) {
        self.to_retry.extend(&self.deferred);
    }

    pub fn retry_renewals_of(&mut self, entry: Serial) {
        let renewals = self.renewals.range((entry, WaiterId::MIN)..=(entry, WaiterId::MAX));
        self.to_retry.extend(renewals.map(|(_, id)| id));
    }

    /// The oldest. It may have been answered since.
    pub fn pop_retry(&mut self) -> Option<WaiterId> {
        self.to_retry.pop_first()
    }

    /// An entry is new, or its locks have changed.
    #[inline]
    pub fn note_change(&mut self, store: &Store, slot: Slot) {
        if self.has_templates() {
            self.changed.insert(store.record(slot).serial, slot);
            self.note_loss(store, slot);
        }
    }

    /// An entry may have stopped being a reason for an `if_exists` lookup to wait.
    #[inline]
    pub fn note_loss(&mut self, store: &Store, slot: Slot) {
        if self.if_exists > 0 {
            self.to_review.extend(self.watches.matching(&store.entry(slot)));
        }
    }

    /// The earliest entry that has changed. It may be gone since.
    pub fn pop_changed(&mut self) -> Option<(Serial, Slot)> {
        self.changed.pop_first()
    }

    /// Has the next waiter be shown an entry that one has just been shown.
    pub fn show_again(&mut self, serial: Serial, slot: Slot) {
        self.changed.insert(serial, slot);
    }

    /// A template with `if_exists` waiters whose last locked match may have gone.
    pub fn pop_to_review(&mut self) -> Option<WatchKey> {
        loop {
            let watch = self.to_review.pop_first()?;
            if self.watches.contains(watch) && self.lane(watch, Lane::IfExists).next().is_some() {
                return Some(watch);
            }
        }
    }

    /// Retries those of a template's `if_exists` waiters that are in this lane.
    pub fn retry_if_exists(&mut self, watch: WatchKey, lane: Lane) {
        let concerned: Vec<_> =
            self.lane(watch, lane).filter(|id| self[*id].call.is_if_exists()).collect();
        self.retry(concerned);
    }

    /// All who only look at an entry, and the oldest who would lock it.
    pub fn served_by(&self, store: &Store, slot: Slot) -> (Vec<WaiterId>, Option<WaiterId>) {
        let locks = store.record(slot).locks();
        let peeks = [Want::Shared, Want::Committed, Want::Dirty]
            .map(|want| want.is_met_by(locks, None).then_some(want));
        if !self.has_templates() || peeks == [None; 3] {
            return (Vec::new(), None);
        }
        let watches = self.watches.matching(&store.entry(slot));
        let lanes = watches
            .iter()
            .flat_map(|watch| peeks.iter().flatten().map(|want| (*watch, Lane::Peek(*want))));
        let lookers = lanes.flat_map(|(watch, lane)| self.lane(watch, lane)).collect();
        (lookers, watches.iter().filter_map(|watch| self.oldest_locker(*watch, locks)).min())
    }

    fn oldest_locker(&self, watch: WatchKey, locks: Option<&Locks>) -> Option<WaiterId> {
        let gates = locks.map_or([Gate::Anyone; 2], |locks| [locks.read_gate(), locks.take_gate()]);
        let oldest = [Want::Shared, Want::Sole].into_iter().zip(gates).filter_map(
            |(want, gate)| match gate {
                Gate::Anyone => self.lane(watch, Lane::Lock(want)).next(),
                Gate::Within(owner) => self.lane(watch, Lane::Family(owner.root())).find(|id| {
                    let waiter = &self[*id];
                    waiter.call.want() == want && owner.encloses(waiter.under.as_ref())
                }),
                Gate::Nobody => None,
            },
        );
        oldest.min()
    }
}
