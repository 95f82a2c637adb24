//! Makes and ends registrations, and lets their clients pull events.

use std::time::Duration;

use space_core::RawEntry;
use space_core::condition::EncodedTemplate;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{Change, Failure, Interest, Reply, Span};

use super::state::{Engine, Timer};
use super::step::{CallResult, Step};
use crate::engine::events::{Moment, NextEvents, StoredRegistration};
use crate::engine::ids::ClientKey;
use crate::engine::persistence::{Effect, Format, Urgency};
use crate::engine::store::Lineage;
use crate::engine::time::Time;
use crate::engine::waiting::{Call, Wait, template_bytes};

/// How long the last events can still be fetched after a registration's transaction has ended.
const LINGER: Duration = Duration::from_secs(30);

impl Engine {
    pub(super) fn register(
        &mut self,
        client: ClientKey,
        templates: &[EncodedTemplate],
        interest: Interest,
        lease: Span,
        under: Option<&Lineage>,
    ) -> CallResult {
        if templates.is_empty() {
            return Err(Failure::Invalid("a registration needs a template".to_owned()));
        }
        if under.is_none()
            && interest != Interest::Snapshot
            && Format::of_registration(interest, templates) > self.format
        {
            return Err(Failure::Invalid(
                "removals, and listeners and lists with a range of times, need all members of the cluster to be upgraded and to have been reached; see `space cluster status`".to_owned(),
            ));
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
            let since = self.registrations.next_moment(self.now);
            self.add_registration(grant.id.serial, new, under, since);
        }
        Ok(Step::Changed(Reply::Registered(grant)))
    }

    pub(super) fn add_registration(
        &mut self,
        serial: Serial,
        new: StoredRegistration,
        under: Option<&Lineage>,
        since: Moment,
    ) {
        self.clients.add_registration(new.client, serial);
        self.timers.add(new.deadline, Timer::Registration(serial));
        self.registrations.add(serial, new, under, since);
        match under {
            Some(under) => self.transactions.add_registration(under.own(), serial),
            None => self.store_registration(serial),
        }
    }

    pub(super) fn has_outlived_its_transaction(&self, serial: Serial) -> bool {
        let under =
            self.registrations.get(serial).and_then(|registration| registration.under.as_ref());
        under.is_some_and(|under| self.has_ended(under))
    }

    fn store_registration(&mut self, serial: Serial) {
        if let Some(stored) = self.registrations.stored(serial) {
            self.recorder.record(Urgency::BeforeReplies, || Effect::registered(serial, stored));
        }
    }

    pub(super) fn push_event(&mut self, serial: Serial, entry: &RawEntry, change: Change) {
        let moment = self.cause.unwrap_or_else(|| self.registrations.next_moment(self.now));
        let is_in_order = self.cause.is_none()
            && self.transactions.releases().is_empty()
            && match change {
                Change::Removed(_) => self.store.next_expiry() > self.now,
                _ => self.store.next_due() > self.now,
            };
        if self.registrations.push_event(
            serial,
            (entry.clone(), change),
            moment,
            is_in_order,
            &self.limits,
        ) {
            self.store_registration(serial);
        }
        self.waiters.retry(self.registrations[serial].listener);
    }

    pub(super) fn next_events(&mut self, call: &Call, id: LeaseId, from: u64) -> CallResult {
        match self.registrations.next_events(
            id,
            call.key.client,
            from,
            self.horizon_of(id.serial),
        )? {
            NextEvents::Withheld => Ok(Step::Wait(Wait::Backlog, Time::NEVER)),
            NextEvents::Ready(first, events) => Ok(Step::Answer(Reply::Events(first, events))),
            NextEvents::NoneYet => Ok(Step::Wait(Wait::Event(id.serial), Time::NEVER)),
            NextEvents::NoMore => {
                self.remove_registration(id.serial);
                Err(Failure::UnknownLease)
            }
        }
    }

    /// Lets a listener that has had all its events go on after an orderly restart without a gap.
    pub(super) fn record_exact_sequences(&mut self) {
        self.registrations.make_sequences_exact();
        for serial in self.registrations.serials().collect::<Vec<_>>() {
            self.store_registration(serial);
        }
    }

    pub(super) fn set_registration_deadline(&mut self, serial: Serial, deadline: Time) {
        let Some(registration) = self.registrations.get(serial) else { return };
        self.timers.reschedule(registration.deadline, deadline, Timer::Registration(serial));
        if registration.is_stored() {
            self.recorder.record(Urgency::BeforeReplies, || Effect::Renewed(serial, deadline));
        }
        self.registrations.set_deadline(serial, deadline);
    }

    /// Ends a registration, but lets its client fetch the events that came before the end.
    pub(super) fn stop_events(&mut self, serial: Serial) {
        let Some(registration) = self.registrations.get(serial) else { return };
        if let Some(under) = &registration.under {
            self.transactions.remove_registration(under.own(), serial);
        }
        if registration.is_stored() {
            self.recorder.record(Urgency::BeforeReplies, || Effect::Removed(serial));
        }
        self.waiters.retry(registration.listener);
        let deadline = registration.deadline.min(self.now.after(LINGER));
        self.registrations.stop(serial);
        self.set_registration_deadline(serial, deadline);
    }

    pub(super) fn remove_registration(&mut self, serial: Serial) {
        self.stop_events(serial);
        if let Some(registration) = self.registrations.remove(serial) {
            self.clients.remove_registration(registration.client, serial);
            self.timers.remove(registration.deadline, Timer::Registration(serial));
        }
    }
}
