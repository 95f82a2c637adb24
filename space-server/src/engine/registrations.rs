//! Registrations for events, each with a bounded backlog that its client pulls from.

use std::time::Duration;

use hashbrown::HashMap;
use space_core::__private::{EncodedTemplate, Epoch, Failure, LeaseId, Reply, Serial, Span};

use super::backlog::Backlog;
use super::calls::{Call, Outcome, Step};
use super::effects::{Effect, Recorder, Urgency};
use super::store::Slot;
use super::store::locks::Lineage;
use super::stored::StoredRegistration;
use super::time::Time;
use super::waiters::{Wait, template_bytes};
use super::watches::{WatchKey, Watches};
use super::{ClientKey, Engine, Timer, WaiterId};

/// Sequence numbers are stored this far ahead, so that none is used again after a crash.
const SEQUENCE_BLOCK: u64 = 1 << 20;

/// How long the last events can still be fetched after a registration's transaction has ended.
const LINGER: Duration = Duration::from_secs(30);

/// Sorts the registrations of one template, so that an uncommitted write meets only its family's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Audience {
    family: Option<Serial>,
    registration: Serial,
}

#[derive(Debug)]
struct Registration {
    epoch: Epoch,
    client: ClientKey,
    under: Option<Lineage>,
    /// `None` once it hears no more, and only lingers for its backlog to be fetched.
    watch: Option<WatchKey>,
    deadline: Time,
    backlog: Backlog,
    listener: Option<WaiterId>,
    /// The sequence number that a restart would go on from. `None` under a transaction.
    stored_sequence: Option<u64>,
}

impl Registration {
    fn effect(&self, serial: Serial, watches: &Watches<Audience>) -> Option<Effect> {
        let Self { epoch, client, deadline, .. } = *self;
        let (template, sequence) = (watches.template(self.watch?).clone(), self.stored_sequence?);
        Some(Effect::Registered {
            id: LeaseId { epoch, serial },
            client,
            template,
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
    watches: Watches<Audience>,
    template_bytes: usize,
    backlog_bytes: usize,
}

impl Registrations {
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
        (registration.epoch == id.epoch && registration.watch.is_some())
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
        template: &EncodedTemplate,
        lease: Span,
        under: Option<&Lineage>,
    ) -> Outcome {
        if self.clients[client].registrations.len() >= self.limits.registrations {
            return Err(Failure::limit("registrations", self.limits.registrations));
        }
        self.check_room_for_waiting(template_bytes(template))?;
        let (grant, deadline) = self.grant(lease);
        if deadline > self.now {
            let new = StoredRegistration {
                epoch: grant.id.epoch,
                client,
                template: template.clone(),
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
        let StoredRegistration { epoch, client, template, deadline, sequence } = new;
        let Registrations { live, watches, .. } = &mut self.registrations;
        let mut registration = Registration {
            epoch,
            client,
            under: under.cloned(),
            watch: Some(watches.add(
                &template,
                [Audience { family: under.map(Lineage::root), registration: serial }],
            )),
            deadline,
            backlog: Backlog::starting_at(sequence),
            listener: None,
            stored_sequence: under.is_none().then_some(sequence),
        };
        registration.store(serial, sequence, watches, &mut self.recorder);
        live.insert(serial, registration);
        self.registrations.template_bytes += template_bytes(&template);
        self.clients[client].registrations.insert(serial);
        self.timers.add(deadline, Timer::Registration(serial));
        if let Some(under) = under {
            self.transactions[under.own()].registrations.insert(serial);
        }
    }

    /// Tells the registrations that can see it of an entry that has just become visible `within` a
    /// transaction, or to all.
    pub(super) fn announce(&mut self, slot: Slot, within: Option<&Lineage>) {
        let Registrations { live, watches, backlog_bytes, .. } = &mut self.registrations;
        if watches.is_empty() {
            return;
        }
        let entry = self.store.entry(slot);
        let (first, last) = within
            .map_or((None, Some(Serial::MAX)), |within| (Some(within.root()), Some(within.root())));
        let audience = Audience { family: first, registration: Serial::MIN }..=Audience {
            family: last,
            registration: Serial::MAX,
        };
        for member in watches
            .matching(&entry)
            .into_iter()
            .flat_map(|watch| watches.members(watch).range(audience.clone()))
        {
            let Some(registration) = live.get_mut(&member.registration) else { continue };
            if within.is_some_and(|within| !within.encloses(registration.under.as_ref())) {
                continue;
            }
            let sequence = registration.backlog.next();
            if registration.stored_sequence.is_some_and(|stored| sequence >= stored) {
                registration.store(
                    member.registration,
                    sequence + SEQUENCE_BLOCK,
                    watches,
                    &mut self.recorder,
                );
            }
            let backlog = &mut registration.backlog;
            backlog.push(entry.clone(), backlog_bytes);
            while backlog.events.len() > 1 && backlog.bytes > self.limits.event_backlog_bytes {
                backlog.pop(backlog_bytes);
            }
            self.waiters.to_retry.extend(registration.listener);
        }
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
        if registration.watch.is_some() {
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
        if let Some(watch) = registration.watch.take() {
            self.registrations.template_bytes -=
                template_bytes(self.registrations.watches.template(watch));
            let family = registration.under.as_ref().map(Lineage::root);
            self.registrations.watches.remove(watch, [Audience { family, registration: serial }]);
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
