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
use super::backlog::Backlog;
use super::registration::{Audience, Registration, StoredRegistration, Subject};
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
    /// The registration has ended, and its last event has been fetched.
    NoMore,
}

#[derive(Debug, Default)]
pub struct Registrations {
    live: HashMap<Serial, Registration>,
    watches: Watches<Audience>,
    /// How many have the subject `Availability`.
    following_availability: usize,
    /// The entries whose locks this change has touched, each with its availability before.
    transitions: BTreeMap<Serial, (Slot, Availability)>,
    template_bytes: usize,
    backlog_bytes: usize,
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
        (set.client == client && set.interest == Interest::Contents).then(|| self.templates(set))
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

    pub fn add(&mut self, serial: Serial, new: StoredRegistration, under: Option<&Lineage>) {
        let StoredRegistration { epoch, client, templates, interest, deadline, sequence } = new;
        let audience = Audience::new(serial, interest, under);
        let watches = self.watches.add_all(&templates, || [audience]);
        self.template_bytes += watches
            .iter()
            .map(|watch| template_bytes(self.watches.template(*watch)))
            .sum::<usize>();
        self.following_availability += usize::from(audience.subject == Subject::Availability);
        let registration = Registration {
            epoch,
            client,
            under: under.cloned(),
            interest,
            watches,
            deadline,
            backlog: Backlog::starting_at(sequence),
            listener: None,
            stored_sequence: under.is_none().then_some(sequence),
        };
        self.live.insert(serial, registration);
    }

    pub fn set_deadline(&mut self, serial: Serial, deadline: Time) {
        if let Some(registration) = self.live.get_mut(&serial) {
            registration.deadline = deadline;
        }
    }

    /// It hears no more, leaves its transaction and is no longer stored, but keeps its backlog.
    pub fn stop(&mut self, serial: Serial) {
        let Some(registration) = self.live.get_mut(&serial) else { return };
        let audience = registration.audience(serial);
        self.following_availability -= usize::from(
            audience.subject == Subject::Availability && !registration.watches.is_empty(),
        );
        for watch in std::mem::take(&mut registration.watches) {
            self.template_bytes -= template_bytes(self.watches.template(watch));
            self.watches.remove(watch, [audience]);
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
        let family = within.map(Lineage::root);
        let first = Audience { subject, family, registration: Serial::MIN };
        let last =
            Audience { subject, family: family.or(Some(Serial::MAX)), registration: Serial::MAX };
        let watches = &self.watches;
        let members = watches
            .matching(entry)
            .into_iter()
            .flat_map(|watch| watches.members(watch).range(first..=last));
        let mut serials: SmallVec<_> = members.map(|member| member.registration).collect();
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

    /// The earliest entry that has been noted, with its availability before. It may be gone since.
    pub fn pop_transition(&mut self) -> Option<(Serial, (Slot, Availability))> {
        self.transitions.pop_first()
    }

    /// True if the registration must be stored anew before the event leaves.
    pub fn push_event(
        &mut self,
        serial: Serial,
        entry: &RawEntry,
        change: Change,
        limits: &Limits,
    ) -> bool {
        let Some(registration) = self.live.get_mut(&serial) else { return false };
        let sequence = registration.backlog.next();
        let must_store = registration.stored_sequence.is_some_and(|stored| sequence >= stored);
        if must_store {
            registration.set_stored_sequence(sequence + SEQUENCE_BLOCK);
        }
        let backlog = &mut registration.backlog;
        backlog.push(entry.clone(), change, &mut self.backlog_bytes);
        while backlog.events.len() > 1 && backlog.bytes > limits.event_backlog_bytes {
            backlog.pop(&mut self.backlog_bytes);
        }
        self.trim_backlogs(limits.side_memory_bytes());
        must_store
    }

    /// Drops the events before `from`, which the client has, and gives what follows.
    pub fn next_events(
        &mut self,
        id: LeaseId,
        client: ClientKey,
        from: u64,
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
        if backlog.first > from || !backlog.events.is_empty() {
            return Ok(NextEvents::Ready(backlog.first, backlog.batch()));
        }
        backlog.events.shrink_to(16);
        Ok(if registration.watches.is_empty() { NextEvents::NoMore } else { NextEvents::NoneYet })
    }

    /// Gives up the sequence numbers that were set aside in case of a crash.
    pub fn make_sequences_exact(&mut self) {
        for registration in self.live.values_mut() {
            registration.set_stored_sequence(registration.backlog.next());
        }
    }

    /// When all backlogs together are too large, the listeners that are furthest behind pay.
    fn trim_backlogs(&mut self, limit: usize) {
        if self.backlog_bytes <= limit {
            return;
        }
        let mut backlogs: Vec<_> =
            self.live.values_mut().map(|registration| &mut registration.backlog).collect();
        backlogs.sort_unstable_by_key(|backlog| std::cmp::Reverse(backlog.bytes));
        // Making more room than is needed keeps this rare.
        for backlog in backlogs {
            while self.backlog_bytes > limit - limit / 8 && backlog.pop(&mut self.backlog_bytes) {}
        }
    }
}
