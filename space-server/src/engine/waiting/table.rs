//! All calls that wait, filed under what they wait for, and which of them are to run again.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Included};
use std::ops::Index;

use hashbrown::HashMap;
use space_core::RawEntry;
use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::wire::Span;

use super::turns::Turns;
use super::waiter::{Lane, Review, Stage, Wait, Waiter};
use super::watches::{WatchKey, Watches};
use crate::engine::collections::Agenda;
use crate::engine::cost::{count_look, spend};
use crate::engine::ending::Ending;
use crate::engine::ids::WaiterId;
use crate::engine::store::{NotReady, Reach, Slot, Store};
use crate::engine::time::Time;

/// What a change has left to do for the waiters.
pub enum Chore {
    /// Someone may be able to have this entry now. It may be gone since.
    Show(Serial, Slot),
    /// The last locked match of this template may have gone.
    Review(WatchKey, Review),
    Retry(WaiterId),
    /// A worker's take is to join the line, at its end.
    MoveUp(WaiterId),
    /// There was one, but it has come to nothing.
    Done,
}

#[derive(Debug, Default)]
pub struct Waiters {
    parked: HashMap<WaiterId, Box<Waiter>>,
    last_id: u64,
    /// What the parked calls count as toward their share of the memory.
    bytes: usize,
    pub(super) watches: Watches<(Stage, Lane), WaiterId>,
    /// Those who wait for a group's head, by the entries that can be in such a group.
    groupings: Watches<(), WaiterId>,
    /// Those of the groupings in which it is not known whose turn has come.
    unsure: BTreeSet<WatchKey>,
    turns: Turns,
    /// The templates that have waiters to be reviewed.
    reviewed: BTreeSet<(WatchKey, Review)>,
    /// How many waiters see delayed entries.
    reaching_all: usize,
    /// Those who wait for background work.
    deferred: BTreeSet<WaiterId>,
    /// Of those, the last that this round of retries has reached, and the last that it will.
    round: Option<(WaiterId, WaiterId)>,
    renewals: BTreeSet<(Serial, WaiterId)>,
    changed: Agenda<(Serial, Slot)>,
    /// Entries that may have stopped being a reason for an `if_exists` lookup to wait.
    losses: Vec<RawEntry>,
    to_review: Agenda<(WatchKey, Review)>,
    to_retry: Agenda<WaiterId>,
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
    /// An idle worker counts as one.
    pub fn len(&self) -> usize {
        self.parked.len() - self.turns.count_behind()
    }

    pub fn turns(&self) -> &Turns {
        &self.turns
    }

    pub fn get(&self, id: WaiterId) -> Option<&Waiter> {
        self.parked.get(&id).map(Box::as_ref)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        spend(self.parked.len());
        self.parked.values().map(Box::as_ref)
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

    /// Those that some waiter may have.
    #[inline]
    pub(super) fn reaches(&self) -> &'static [Reach] {
        if self.reaching_all > 0 { &[Reach::Due, Reach::All] } else { &[Reach::Due] }
    }

    pub fn template(&self, watch: WatchKey) -> &EncodedTemplate {
        self.watches.template(watch)
    }

    pub fn insert(&mut self, mut waiter: Waiter) {
        spend(8);
        let (id, lanes) = (waiter.call.id, waiter.lanes());
        if !lanes.is_empty() {
            waiter.watches = self.watches.add(waiter.call.op.templates(), &lanes, id);
        }
        self.reaching_all += usize::from(waiter.call.need().reach == Reach::All);
        if let Some(review) = waiter.review() {
            self.reviewed.extend(waiter.watches.iter().map(|watch| (*watch, review)));
        }
        if waiter.wait == Wait::Match && waiter.call.op.is_grouped() {
            let template = &waiter.call.op.templates()[0];
            let family = EncodedTemplate {
                arrangement: template.arrangement,
                ..template.without_conditions().for_all_matches()
            };
            waiter.grouping = self.groupings.add(&[family], &[()], id).pop();
        }
        match waiter.wait {
            Wait::Match if let Some(worker) = waiter.call.worker() => {
                self.turns.add_in_line(worker, id)
            }
            Wait::Turn if let Some(worker) = waiter.call.worker() => {
                self.turns.add_behind(worker, id)
            }
            Wait::Backlog => drop(self.deferred.insert(id)),
            Wait::Settlement(entry) => drop(self.renewals.insert((entry, id))),
            _ => {}
        }
        self.bytes += waiter.bytes();
        self.parked.insert(id, Box::new(waiter));
    }

    pub fn remove(&mut self, id: WaiterId) -> Box<Waiter> {
        spend(8);
        let waiter = self.parked.remove(&id).expect("only parked waiters are filed");
        let lanes = waiter.lanes();
        for watch in &waiter.watches {
            self.watches.remove(*watch, &lanes, id);
            if let Some(review) = waiter.review()
                && self.watches.members(*watch, review.lane()).next().is_none()
            {
                self.reviewed.remove(&(*watch, review));
            }
        }
        self.reaching_all -= usize::from(waiter.call.need().reach == Reach::All);
        waiter.grouping.into_iter().for_each(|watch| self.groupings.remove(watch, &[()], id));
        match waiter.wait {
            Wait::Match | Wait::Turn if let Some(worker) = waiter.call.worker() => {
                self.turns.remove(worker, id)
            }
            Wait::Backlog => drop(self.deferred.remove(&id)),
            Wait::Settlement(entry) => drop(self.renewals.remove(&(entry, id))),
            _ => {}
        }
        self.bytes -= waiter.bytes();
        waiter
    }

    /// The caller must move its timer.
    pub fn set_until(&mut self, id: WaiterId, until: Time) {
        self.parked.entry(id).and_modify(|waiter| waiter.until = until);
    }

    /// Makes every call that much older. The caller must move their timers.
    pub fn age(&mut self, span: Span) {
        for waiter in self.parked.values_mut() {
            (waiter.call.arrived, waiter.until) =
                (waiter.call.arrived.before(span), waiter.until.before(span));
        }
    }

    /// Lets a read that is still searching give this entry, unless it finds an earlier one.
    pub(super) fn note_seen(&mut self, id: WaiterId, serial: Serial, entry: &RawEntry) {
        let Some(waiter) = self.parked.get_mut(&id) else { return };
        if waiter.call.seen.as_ref().is_none_or(|seen| serial < seen.0) {
            self.bytes -= waiter.bytes();
            waiter.call.seen = Some(Box::new((serial, entry.clone())));
            self.bytes += waiter.bytes();
        }
    }
}

/// Who is to run again.
impl Waiters {
    pub fn retry(&mut self, ids: impl IntoIterator<Item = WaiterId>) {
        ids.into_iter().for_each(|id| self.to_retry.add(id));
    }

    /// Retries a commit or abort, whose transaction has ended thus.
    pub fn retry_knowing(&mut self, id: WaiterId, ending: Ending) {
        self.parked.entry(id).and_modify(|waiter| waiter.call.ending = Some(ending));
        self.retry([id]);
    }

    #[inline]
    pub fn retry_renewals_of(&mut self, entry: Serial) {
        if self.renewals.is_empty() {
            return;
        }
        let renewals = self.renewals.range((entry, WaiterId::MIN)..=(entry, WaiterId::MAX));
        renewals.for_each(|(_, id)| self.to_retry.add(*id));
    }

    /// Retries a template's waiters that get this review: all, or those of one top-level transaction.
    pub fn retry_reviewed(&mut self, watch: WatchKey, review: Review, family: Option<Serial>) {
        let lane = family.map_or(review.lane(), |root| (Stage::Parked, Lane::Family(root)));
        for id in self.watches.members(watch, lane) {
            if family.is_none() || self.parked[&id].review() == Some(review) {
                self.to_retry.add(id);
            }
        }
    }

    #[inline]
    pub fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Begins a round of retries of those who wait for background work, unless one is under way.
    pub fn begin_round(&mut self) -> bool {
        let is_new = self.round.is_none();
        self.round
            .get_or_insert((WaiterId::MIN, self.deferred.last().copied().unwrap_or_default()));
        is_new
    }

    /// The oldest that this round has yet to retry.
    pub fn next_deferred(&mut self) -> Option<WaiterId> {
        let (reached, last) = self.round.take()?;
        let next = *self.deferred.range((Excluded(reached), Included(last))).next()?;
        self.round = Some((next, last));
        Some(next)
    }

    /// An entry is new, or its locks have changed.
    #[inline]
    pub fn note_change(&mut self, store: &Store, slot: Slot) {
        if self.has_templates() {
            self.changed.add((store.record(slot).serial, slot));
            self.note_loss(store, slot);
        }
    }

    /// An entry is about to go, which may make it another's turn.
    #[inline]
    pub fn note_removal(&mut self, store: &Store, slot: Slot) {
        self.note_loss(store, slot);
        if self.groupings.is_empty() {
            return;
        }
        let entry = store.entry(slot);
        self.groupings.meet(&entry).each((), |watch| {
            match self
                .groupings
                .template(watch)
                .grouping()
                .map(|grouping| store.successor(grouping, slot))
            {
                Some(Ok(Some(next))) => self.changed.add(next),
                Some(Err(NotReady)) => drop(self.unsure.insert(watch)),
                _ => {}
            }
            true
        });
    }

    /// An entry may have stopped being a reason for an `if_exists` lookup to wait.
    #[inline]
    pub fn note_loss(&mut self, store: &Store, slot: Slot) {
        if !self.reviewed.is_empty() && self.losses.len() <= self.reviewed.len() {
            self.losses.push(store.entry(slot));
        }
    }

    /// Has the next waiter be shown an entry.
    pub fn show(&mut self, serial: Serial, slot: Slot) {
        self.changed.add((serial, slot));
    }

    /// Entries are handed out before any waiter may give up, so a take and its replacement act as one.
    #[inline]
    pub fn next_chore(&mut self) -> Option<Chore> {
        if let Some((serial, slot)) = self.changed.pop() {
            Some(Chore::Show(serial, slot))
        } else if self.losses.len() > self.reviewed.len() {
            self.review_all();
            Some(Chore::Done)
        } else if let Some(entry) = self.losses.pop() {
            let met = self.watches.meet(&entry);
            for review in Review::ALL {
                met.each(review.lane(), |watch| {
                    self.to_review.add((watch, review));
                    true
                });
            }
            Some(Chore::Done)
        } else if let Some(due @ (watch, review)) = self.to_review.pop() {
            Some(if self.reviewed.contains(&due) {
                Chore::Review(watch, review)
            } else {
                Chore::Done
            })
        } else if !self.unsure.is_empty() {
            self.retry_unsure();
            Some(Chore::Done)
        } else if let Some(id) = self.to_retry.pop() {
            Some(if self.parked.contains_key(&id) { Chore::Retry(id) } else { Chore::Done })
        } else {
            self.turns
                .must_move_up()
                .then(|| self.turns.move_up().map_or(Chore::Done, Chore::MoveUp))
        }
    }

    /// Whether `next_chore` would give one.
    #[inline]
    pub fn has_next_chore(&self) -> bool {
        self.changed.has_fresh()
            || !self.losses.is_empty()
            || self.to_review.has_fresh()
            || !self.unsure.is_empty()
            || self.to_retry.has_fresh()
            || self.turns.must_move_up()
    }

    /// Whether a parked call may have a match that it has yet to be shown in this step.
    pub fn has_chores(&self) -> bool {
        !(self.changed.is_empty() && self.unsure.is_empty() && self.to_retry.is_empty())
    }

    /// Their lookups make the index again that would have known.
    fn retry_unsure(&mut self) {
        for watch in std::mem::take(&mut self.unsure) {
            self.groupings.members(watch, ()).for_each(|id| self.to_retry.add(id));
        }
    }

    /// Cheaper than asking each of many lost entries whom it concerns.
    fn review_all(&mut self) {
        self.losses.clear();
        self.reviewed.iter().for_each(|due| self.to_review.add(*due));
    }

    /// Leaves the chores to later steps.
    pub fn put_off(&mut self) {
        if !self.losses.is_empty() {
            self.review_all();
        }
        self.retry_unsure();
        self.changed.put_off();
        self.to_review.put_off();
        self.to_retry.put_off();
    }

    /// Whether chores have been put off, so that a parked call may have a match or a closed transaction.
    #[inline]
    pub fn is_behind(&self) -> bool {
        self.changed.is_behind() || self.to_review.is_behind() || self.to_retry.is_behind()
    }

    /// Takes up one chore of each kind that has been put off.
    pub fn resume_chores(&mut self) {
        self.changed.resume_one();
        self.to_review.resume_one();
        self.to_retry.resume_one();
    }
}
