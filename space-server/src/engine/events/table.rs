//! All registrations, indexed by their templates, each with a bounded backlog.

use std::collections::BTreeMap;
use std::ops::Index;

use hashbrown::HashMap;
use smallvec::SmallVec;
use space_core::RawEntry;
use space_core::condition::EncodedTemplate;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{Change, Failure, Interest};

use super::availability::Availability;
use super::backlog::{Backlog, Moment};
use super::changes::ListChange;
use super::registration::{Audience, Registration, StoredRegistration, Subject};
use crate::engine::cost::spend;
use crate::engine::ids::{ClientKey, WaiterId};
use crate::engine::store::{Lineage, Slot, Store};
use crate::engine::time::Time;
use crate::engine::waiting::{Watches, template_bytes};
use crate::limits::Limits;

/// Sequence numbers are stored this far ahead, so that none is used again after a crash.
const SEQUENCE_BLOCK: u64 = 1 << 20;

/// What a listener gets when it asks for events.
pub enum NextEvents {
    /// With the sequence number of the first.
    Ready(u64, Vec<(RawEntry, Change)>),
    NoneYet,
    /// It has some, but background work may still make earlier ones.
    Withheld,
    /// The registration has ended, and its last event has been fetched.
    NoMore,
}

#[derive(Debug, Default)]
pub struct Registrations {
    live: HashMap<Serial, Registration>,
    watches: Watches<Audience, Serial>,
    /// How many have the subject `Availability`.
    following_availability: usize,
    following_removals: usize,
    /// The entries whose locks this change has touched, each with its availability before.
    transitions: BTreeMap<Serial, (Slot, Availability)>,
    template_bytes: usize,
    backlog_bytes: usize,
    /// The most that all backlogs may take.
    room: usize,
    changes: u64,
}

impl Index<Serial> for Registrations {
    type Output = Registration;

    fn index(&self, serial: Serial) -> &Registration {
        &self.live[&serial]
    }
}

/// Who listens.
impl Registrations {
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    /// The templates of a client's match set, while its lease lasts.
    pub fn match_set(&self, id: LeaseId, client: ClientKey) -> Option<Vec<EncodedTemplate>> {
        let set = self.deadline(id).map(|_| &self[id.serial])?;
        (set.client == client && matches!(set.interest, Interest::Contents | Interest::Snapshot))
            .then(|| self.templates(set))
    }

    pub fn len(&self) -> usize {
        self.live.len()
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    pub fn template_bytes(&self) -> usize {
        self.template_bytes
    }

    pub fn deadline(&self, id: LeaseId) -> Option<Time> {
        let registration = self.live.get(&id.serial)?;
        (registration.epoch == id.epoch && !registration.watches.is_empty())
            .then_some(registration.deadline)
    }

    pub fn set_listener(&mut self, serial: Serial, listener: Option<WaiterId>) {
        if let Some(registration) = self.live.get_mut(&serial) {
            registration.listener = listener;
        }
    }

    pub fn get(&self, serial: Serial) -> Option<&Registration> {
        self.live.get(&serial)
    }

    pub fn serials(&self) -> impl Iterator<Item = Serial> {
        self.live.keys().copied()
    }

    /// `None` unless it outlasts a restart.
    pub fn stored(&self, serial: Serial) -> Option<StoredRegistration> {
        let registration @ &Registration { epoch, client, interest, deadline, .. } =
            self.get(serial)?;
        let (sequence, templates) = (registration.stored_sequence?, self.templates(registration));
        Some(StoredRegistration { epoch, client, templates, interest, deadline, sequence })
    }

    pub fn add(
        &mut self,
        serial: Serial,
        new: StoredRegistration,
        under: Option<&Lineage>,
        since: Moment,
    ) {
        let StoredRegistration { epoch, client, templates, interest, deadline, sequence } = new;
        let audiences = Audience::of(interest, under);
        let watches = self.watches.add(&templates, &audiences, serial);
        self.template_bytes += watches
            .iter()
            .map(|watch| template_bytes(self.watches.template(*watch)))
            .sum::<usize>();
        self.following_availability += usize::from(audiences[0].subject == Subject::Availability);
        let changes = (interest == Interest::Snapshot).then(Box::default);
        let registration = Registration {
            has_fixed_lease: false,
            epoch,
            client,
            under: under.cloned(),
            interest,
            watches,
            deadline,
            since,
            backlog: Backlog::starting_at(sequence),
            paged_to: Serial::MIN,
            listener: None,
            stored_sequence: (under.is_none() && changes.is_none()).then_some(sequence),
            changes,
        };
        self.following_removals += usize::from(registration.follows_removals());
        self.live.insert(serial, registration);
    }

    pub fn set_deadline(&mut self, serial: Serial, deadline: Time) {
        if let Some(registration) = self.live.get_mut(&serial) {
            registration.deadline = deadline;
        }
    }

    pub fn fix_lease(&mut self, serial: Serial) {
        self.live.entry(serial).and_modify(|registration| registration.has_fixed_lease = true);
    }

    /// It hears no more, leaves its transaction and is no longer stored, but keeps its backlog.
    pub fn stop(&mut self, serial: Serial) {
        let Some(registration) = self.live.get_mut(&serial) else { return };
        let audiences = Audience::of(registration.interest, registration.under.as_ref());
        self.following_availability -= usize::from(
            audiences[0].subject == Subject::Availability && !registration.watches.is_empty(),
        );
        self.following_removals -= usize::from(registration.follows_removals());
        self.backlog_bytes -= registration.changes.take().map_or(0, |changes| changes.bytes);
        for watch in std::mem::take(&mut registration.watches) {
            self.template_bytes -= template_bytes(self.watches.template(watch));
            self.watches.remove(watch, &audiences, serial);
        }
        (registration.under, registration.stored_sequence) = (None, None);
    }

    /// It must have been stopped.
    pub fn remove(&mut self, serial: Serial) -> Option<Registration> {
        self.live
            .remove(&serial)
            .inspect(|registration| self.backlog_bytes -= registration.backlog.bytes)
    }

    fn templates(&self, registration: &Registration) -> Vec<EncodedTemplate> {
        registration.watches.iter().map(|watch| self.watches.template(*watch).clone()).collect()
    }
}

/// Their events.
impl Registrations {
    /// Each registration with a template that matches, once. With `within`, only those of its family.
    pub fn audience(
        &self,
        entry: &RawEntry,
        subject: Subject,
        within: Option<&Lineage>,
    ) -> SmallVec<[Serial; 4]> {
        let (audience, mut serials) =
            (Audience { subject, family: within.map(Lineage::root) }, SmallVec::new());
        self.watches.meet(entry).each(audience, |watch| {
            serials.extend(self.watches.members(watch, audience));
            true
        });
        spend(serials.len());
        serials.sort_unstable();
        serials.dedup();
        serials
    }

    /// An entry is new, or its locks are about to change. Only the whole change is announced.
    #[inline]
    pub fn note_availability(&mut self, store: &Store, slot: Slot, is_new: bool) {
        if self.following_availability > 0 {
            let record = store.record(slot);
            let before = || {
                (
                    slot,
                    if is_new { Availability::default() } else { Availability::of(record.locks()) },
                )
            };
            self.transitions.entry(record.serial).or_insert_with(before);
        }
    }

    /// How many listeners and snapshots must hear of removals.
    #[inline]
    pub fn following_removals(&self) -> usize {
        self.following_removals
    }

    /// The most work that announcing the noted entries can take.
    #[inline]
    pub fn work_to_announce(&self) -> usize {
        self.transitions.len() * self.following_availability
    }

    /// A moment that is later than all so far.
    pub fn next_moment(&mut self, now: Time) -> Moment {
        self.changes += 1;
        Moment::of_change(now, self.changes)
    }

    /// The templates of a registration whose events wait to be put in order.
    pub fn unordered_templates(
        &self,
        serial: Serial,
    ) -> impl Iterator<Item = &EncodedTemplate> + Clone {
        let watches = self
            .get(serial)
            .filter(|registration| registration.backlog.has_unordered())
            .map(|registration| &registration.watches[..]);
        watches.unwrap_or_default().iter().map(|watch| self.watches.template(*watch))
    }

    /// The earliest entry that has been noted, with its availability before. It may be gone since.
    pub fn pop_transition(&mut self) -> Option<(Serial, (Slot, Availability))> {
        self.transitions.pop_first()
    }

    #[inline]
    pub fn has_transitions(&self) -> bool {
        !self.transitions.is_empty()
    }

    /// True if the registration must be stored anew before the event leaves. `is_in_order` says that no
    /// earlier change is still being worked off.
    pub fn push_event(
        &mut self,
        serial: Serial,
        event: (RawEntry, Change),
        moment: Moment,
        is_in_order: bool,
        limits: &Limits,
    ) -> bool {
        spend(2);
        // Of several readers that have ended, the last to let go need not be the last that ended.
        let is_news = |registration: &&mut Registration| {
            registration.since <= moment || event.1 == Change::Takeable
        };
        let Some(registration) = self.live.get_mut(&serial).filter(is_news) else {
            return false;
        };
        let sequence = registration.backlog.next();
        let must_store = registration.stored_sequence.is_some_and(|stored| sequence >= stored);
        if must_store {
            registration.set_stored_sequence(sequence + SEQUENCE_BLOCK);
        }
        let backlog = &mut registration.backlog;
        backlog.push(event, moment, is_in_order, &mut self.backlog_bytes);
        while backlog.len() > 1 && backlog.bytes > limits.event_backlog_bytes {
            backlog.pop(&mut self.backlog_bytes);
        }
        self.fit(self.room);
        must_store
    }

    /// Drops the events before `from`, which the client has, and gives what follows. Background work
    /// makes no more for it before `horizon`.
    pub fn next_events(
        &mut self,
        id: LeaseId,
        client: ClientKey,
        from: u64,
        horizon: Option<Moment>,
    ) -> Result<NextEvents, Failure> {
        let is_own = |registration: &&mut Registration| {
            registration.epoch == id.epoch && registration.client == client
        };
        let registration =
            self.live.get_mut(&id.serial).filter(is_own).ok_or(Failure::UnknownLease)?;
        if registration.listener.is_some() {
            return Err(Failure::Invalid(
                "another call is waiting for this registration's events".to_owned(),
            ));
        }
        let backlog = &mut registration.backlog;
        if from > backlog.next() {
            // The client knows of events that this space never had: its folder is an older copy.
            return Err(Failure::UnknownLease);
        }
        while backlog.first < from && backlog.pop(&mut self.backlog_bytes) {}
        backlog.order_until(horizon);
        if backlog.first > from || !backlog.events.is_empty() {
            return Ok(NextEvents::Ready(backlog.first, backlog.batch()));
        }
        if backlog.has_unordered() {
            return Ok(NextEvents::Withheld);
        }
        Ok(if registration.watches.is_empty() { NextEvents::NoMore } else { NextEvents::NoneYet })
    }

    /// Gives up the sequence numbers that were set aside in case of a crash.
    pub fn make_sequences_exact(&mut self) {
        for registration in self.live.values_mut() {
            registration.set_stored_sequence(registration.backlog.next());
        }
    }

    /// When all backlogs together are too large, the listeners that are furthest behind pay.
    #[inline]
    pub fn fit(&mut self, room: usize) {
        self.room = room;
        if self.backlog_bytes > room {
            self.trim_backlogs();
        }
    }

    #[cold]
    fn trim_backlogs(&mut self) {
        // Making more room than is needed keeps this rare, and making much more would take long.
        let target = self.room - (self.room / 8).min(512 * self.len().max(1024));
        spend(4 * self.len());
        let mut backlogs: Vec<_> =
            self.live.values_mut().map(|registration| &mut registration.backlog).collect();
        backlogs.sort_unstable_by_key(|backlog| std::cmp::Reverse(backlog.bytes));
        for backlog in backlogs {
            while self.backlog_bytes > target && backlog.pop(&mut self.backlog_bytes) {}
        }
        for changes in
            self.live.values_mut().filter_map(|registration| registration.changes.as_mut())
        {
            if self.backlog_bytes > self.room && changes.bytes > 0 {
                self.backlog_bytes -= changes.bytes;
                changes.overflow();
            }
        }
    }
}

/// Their snapshots.
impl Registrations {
    /// Tells a snapshot of a change to one of its matches. `moment` is set if that has been put off.
    pub fn note_list_change(
        &mut self,
        list: Serial,
        (entry, change): (Serial, ListChange),
        moment: Option<Moment>,
        limits: &Limits,
    ) {
        let is_news = |registration: &&mut Registration| {
            entry < list && moment.is_none_or(|moment| registration.since <= moment)
        };
        let Some(changes) =
            self.live.get_mut(&list).filter(is_news).and_then(|list| list.changes.as_mut())
        else {
            return;
        };
        self.backlog_bytes -= changes.bytes;
        changes.note(entry, change);
        if changes.bytes > limits.event_backlog_bytes
            || self.backlog_bytes + changes.bytes > self.room
        {
            changes.overflow();
        }
        self.backlog_bytes += changes.bytes;
    }

    /// A list's client has all its entries before `from`.
    pub fn pass_list(&mut self, list: Serial, from: Serial) {
        if let Some(changes) = self.live.get_mut(&list).and_then(|list| list.changes.as_mut()) {
            self.backlog_bytes -= changes.bytes;
            changes.pass(from);
            self.backlog_bytes += changes.bytes;
        }
    }

    pub fn note_page(&mut self, list: Serial, end: Serial) {
        self.live.get_mut(&list).into_iter().for_each(|list| list.paged_to = end);
    }
}
