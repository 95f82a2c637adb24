//! Registrations for events, each with a bounded backlog that its client pulls from.

use std::collections::BTreeMap;
use std::ops::Index;
use std::time::Duration;

use hashbrown::HashMap;
use space_core::__private::{
    Change, EncodedTemplate, Epoch, Failure, Interest, LeaseId, Reply, Serial, Span,
};
use space_core::RawEntry;

use super::announcements::Reach;
use super::backlog::Backlog;
use super::calls::{Call, Outcome, Step};
use super::effects::{Effect, Recorder, Urgency};
use super::store::Slot;
use super::store::locks::Lineage;
use super::stored::StoredRegistration;
use super::time::Time;
use super::waiters::{Wait, template_bytes};
use super::watches::{WatchKeys, Watches};
use super::{ClientKey, Engine, Timer, WaiterId};

/// Sequence numbers are stored this far ahead, so that none is used again after a crash.
const SEQUENCE_BLOCK: u64 = 1 << 20;

/// How long the last events can still be fetched after a registration's transaction has ended.
const LINGER: Duration = Duration::from_secs(30);

/// Sorts the registrations of one template, so that an uncommitted write meets only its family's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Audience {
    pub topic: Topic,
    pub family: Option<Serial>,
    pub registration: Serial,
}

/// What a registration must be shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Writes,
    /// Each change in who may read or take an entry.
    Reach,
    Nothing,
}

impl Audience {
    fn new(registration: Serial, interest: Interest, under: Option<&Lineage>) -> Self {
        let topic = match interest {
            Interest::Writes => Topic::Writes,
            Interest::Visibility | Interest::Availability => Topic::Reach,
            Interest::Contents => Topic::Nothing,
        };
        Self { topic, family: under.map(Lineage::root), registration }
    }
}

#[derive(Debug)]
pub struct Registration {
    epoch: Epoch,
    client: ClientKey,
    pub interest: Interest,
    pub under: Option<Lineage>,
    /// Empty once it hears no more, and only lingers for its backlog to be fetched.
    watches: WatchKeys,
    deadline: Time,
    backlog: Backlog,
    listener: Option<WaiterId>,
    /// The sequence number that a restart would go on from. `None` under a transaction.
    stored_sequence: Option<u64>,
}

impl Registration {
    fn templates(&self, watches: &Watches<Audience>) -> Vec<EncodedTemplate> {
        self.watches.iter().map(|watch| watches.template(*watch).clone()).collect()
    }

    fn effect(&self, serial: Serial, watches: &Watches<Audience>) -> Option<Effect> {
        let Self { epoch, client, interest, deadline, .. } = *self;
        let (sequence, templates) = (self.stored_sequence?, self.templates(watches));
        Some(Effect::Registered {
            id: LeaseId { epoch, serial },
            client,
            templates,
            interest,
            deadline,
            sequence,
        })
    }

    fn store(
        &mut self,
        serial: Serial,
        sequence: u64,
        watches: &Watches<Audience>,
        recorder: &mut Recorder,
    ) {
        self.stored_sequence = self.stored_sequence.and(Some(sequence));
        if let Some(effect) = self.effect(serial, watches) {
            recorder.record(Urgency::BeforeReplies, || effect);
        }
    }
}

#[derive(Debug, Default)]
pub struct Registrations {
    live: HashMap<Serial, Registration>,
    pub watches: Watches<Audience>,
    /// How many have the topic `Reach`.
    following_reach: usize,
    /// The entries whose locks this change has touched, each with its reach before.
    pub transitions: BTreeMap<Serial, (Slot, Reach)>,
    template_bytes: usize,
    backlog_bytes: usize,
}

impl Index<Serial> for Registrations {
    type Output = Registration;

    fn index(&self, serial: Serial) -> &Registration {
        &self.live[&serial]
    }
}

impl Registrations {
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    pub fn follow_reach(&self) -> bool {
        self.following_reach > 0
    }

    /// The templates of a client's match set, while its lease lasts.
    pub fn match_set(&self, id: LeaseId, client: ClientKey) -> Option<Vec<EncodedTemplate>> {
        let set = self.deadline(id).map(|_| &self[id.serial])?;
        (set.client == client && set.interest == Interest::Contents)
            .then(|| set.templates(&self.watches))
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

    pub fn effects(&self) -> impl Iterator<Item = Effect> {
        self.live
            .iter()
            .filter_map(|(serial, registration)| registration.effect(*serial, &self.watches))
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

    pub fn set_listener(&mut self, serial: Serial, listener: Option<WaiterId>) {
        if let Some(registration) = self.live.get_mut(&serial) {
            registration.listener = listener;
        }
    }
}

impl Engine {
    pub(super) fn register(
        &mut self,
        client: ClientKey,
        templates: &[EncodedTemplate],
        interest: Interest,
        lease: Span,
        under: Option<&Lineage>,
    ) -> Outcome {
        if templates.is_empty() {
            return Err(Failure::Invalid("a registration needs a template".to_owned()));
        }
        if self.clients[client].registrations.len() >= self.limits.registrations {
            return Err(Failure::limit("registrations", self.limits.registrations));
        }
        self.check_room_for_waiting(templates.iter().map(template_bytes).sum())?;
        let (grant, deadline) = self.grant(lease);
        if deadline > self.now {
            let new = StoredRegistration {
                epoch: grant.id.epoch,
                client,
                templates: templates.to_vec(),
                interest,
                deadline,
                sequence: 1,
            };
            self.add_registration(grant.id.serial, new, under);
        }
        Ok(Step::Changed(Reply::Registered(grant)))
    }

    pub(super) fn add_registration(
        &mut self,
        serial: Serial,
        new: StoredRegistration,
        under: Option<&Lineage>,
    ) {
        let StoredRegistration { epoch, client, templates, interest, deadline, sequence } = new;
        let audience = Audience::new(serial, interest, under);
        let Registrations { live, watches, .. } = &mut self.registrations;
        let mut registration = Registration {
            epoch,
            client,
            under: under.cloned(),
            interest,
            watches: watches.add_all(&templates, || [audience]),
            deadline,
            backlog: Backlog::starting_at(sequence),
            listener: None,
            stored_sequence: under.is_none().then_some(sequence),
        };
        registration.store(serial, sequence, watches, &mut self.recorder);
        let bytes: usize =
            registration.watches.iter().map(|watch| template_bytes(watches.template(*watch))).sum();
        live.insert(serial, registration);
        self.registrations.template_bytes += bytes;
        self.registrations.following_reach += usize::from(audience.topic == Topic::Reach);
        self.clients[client].registrations.insert(serial);
        self.timers.add(deadline, Timer::Registration(serial));
        if let Some(under) = under {
            self.transactions[under.own()].registrations.insert(serial);
        }
    }

    pub(super) fn push_event(&mut self, serial: Serial, entry: &RawEntry, change: Change) {
        let Registrations { live, watches, backlog_bytes, .. } = &mut self.registrations;
        let Some(registration) = live.get_mut(&serial) else { return };
        let sequence = registration.backlog.next();
        if registration.stored_sequence.is_some_and(|stored| sequence >= stored) {
            registration.store(serial, sequence + SEQUENCE_BLOCK, watches, &mut self.recorder);
        }
        let backlog = &mut registration.backlog;
        backlog.push(entry.clone(), change, backlog_bytes);
        while backlog.events.len() > 1 && backlog.bytes > self.limits.event_backlog_bytes {
            backlog.pop(backlog_bytes);
        }
        self.waiters.to_retry.extend(registration.listener);
        self.registrations.trim_backlogs(self.limits.side_memory_bytes());
    }

    pub(super) fn next_events(&mut self, call: &Call, id: LeaseId, from: u64) -> Outcome {
        let Registrations { live, backlog_bytes, .. } = &mut self.registrations;
        let is_own = |registration: &&mut Registration| {
            registration.epoch == id.epoch && registration.client == call.key.client
        };
        let registration = live.get_mut(&id.serial).filter(is_own).ok_or(Failure::UnknownLease)?;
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
        while backlog.first < from && backlog.pop(backlog_bytes) {}
        if backlog.first > from || !backlog.events.is_empty() {
            return Ok(Step::Answer(Reply::Events(backlog.first, backlog.batch())));
        }
        backlog.events.shrink_to(16);
        if !registration.watches.is_empty() {
            return Ok(Step::Wait(Wait::Event(id.serial), Time::NEVER));
        }
        self.remove_registration(id.serial);
        Err(Failure::UnknownLease)
    }

    /// Lets a listener that has had all its events go on after an orderly restart without a gap.
    pub(super) fn record_exact_sequences(&mut self) {
        let Registrations { live, watches, .. } = &mut self.registrations;
        for (serial, registration) in live {
            registration.store(*serial, registration.backlog.next(), watches, &mut self.recorder);
        }
    }

    pub(super) fn set_registration_deadline(&mut self, serial: Serial, deadline: Time) {
        if let Some(registration) = self.registrations.live.get_mut(&serial) {
            self.timers.change(&mut registration.deadline, deadline, Timer::Registration(serial));
            if registration.stored_sequence.is_some() {
                self.recorder.record(Urgency::BeforeReplies, || Effect::Renewed(serial, deadline));
            }
        }
    }

    /// Ends a registration, but lets its client fetch the events that came before the end.
    pub(super) fn deafen_registration(&mut self, serial: Serial) {
        let Some(registration) = self.registrations.live.get_mut(&serial) else { return };
        let audience = Audience::new(serial, registration.interest, registration.under.as_ref());
        self.registrations.following_reach -=
            usize::from(audience.topic == Topic::Reach && !registration.watches.is_empty());
        for watch in std::mem::take(&mut registration.watches) {
            self.registrations.template_bytes -=
                template_bytes(self.registrations.watches.template(watch));
            self.registrations.watches.remove(watch, [audience]);
        }
        if let Some(transaction) =
            registration.under.take().and_then(|under| self.transactions.get_mut(under.own()))
        {
            transaction.registrations.remove(&serial);
        }
        if registration.stored_sequence.take().is_some() {
            self.recorder.record(Urgency::BeforeReplies, || Effect::Removed(serial));
        }
        self.waiters.to_retry.extend(registration.listener);
        let deadline = registration.deadline.min(self.now.after(LINGER));
        self.set_registration_deadline(serial, deadline);
    }

    pub(super) fn remove_registration(&mut self, serial: Serial) {
        self.deafen_registration(serial);
        if let Some(registration) = self.registrations.live.remove(&serial) {
            self.registrations.backlog_bytes -= registration.backlog.bytes;
            self.clients[registration.client].registrations.remove(&serial);
            self.timers.remove(registration.deadline, Timer::Registration(serial));
        }
    }
}
