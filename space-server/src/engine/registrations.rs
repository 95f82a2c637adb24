//! Registrations for events, each with a bounded backlog that its client pulls from.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;
use space_core::__private::{
    EncodedTemplate, Epoch, Failure, LeaseId, MAX_BATCH, Reply, Serial, Span,
};
use space_core::RawEntry;

use super::calls::{Call, Outcome, Step};
use super::store::Slot;
use super::store::locks::Lineage;
use super::time::Time;
use super::waiters::Wait;
use super::watches::{WatchKey, Watches};
use super::{ClientKey, Engine, Timer, WaiterId};

/// Charged for each event beside its entry's bytes.
const EVENT_OVERHEAD: usize = 128;

/// A reply holds events up to this size, or one larger event.
const BATCH_BYTES: usize = 1 << 20;

/// How long the last events can still be fetched after a registration's transaction has ended.
const LINGER: Duration = Duration::from_secs(30);

/// Sorts the registrations of one template, so that an uncommitted write meets only its family's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Member {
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
}

#[derive(Debug)]
struct Backlog {
    /// The sequence number of the first event, or of the next if there is none.
    first: u64,
    events: VecDeque<RawEntry>,
    bytes: usize,
}

fn event_bytes(entry: &RawEntry) -> usize {
    entry.body().len() + EVENT_OVERHEAD
}

impl Backlog {
    fn push(&mut self, entry: RawEntry, total_bytes: &mut usize) {
        self.bytes += event_bytes(&entry);
        *total_bytes += event_bytes(&entry);
        self.events.push_back(entry);
    }

    fn pop(&mut self, total_bytes: &mut usize) -> bool {
        let Some(entry) = self.events.pop_front() else { return false };
        self.first += 1;
        self.bytes -= event_bytes(&entry);
        *total_bytes -= event_bytes(&entry);
        true
    }

    fn batch(&self) -> Vec<RawEntry> {
        let mut bytes = 0;
        let fits = |entry: &&RawEntry| {
            let is_first = bytes == 0;
            bytes += event_bytes(entry);
            is_first || bytes <= BATCH_BYTES
        };
        self.events.iter().take(MAX_BATCH).take_while(fits).cloned().collect()
    }
}

#[derive(Debug, Default)]
pub struct Registrations {
    live: HashMap<Serial, Registration>,
    watches: Watches<Member>,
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
        self.watches.bytes()
    }

    pub fn deadline(&self, id: LeaseId) -> Option<Time> {
        let registration = self.live.get(&id.serial)?;
        (registration.epoch == id.epoch && registration.watch.is_some())
            .then_some(registration.deadline)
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
        self.check_room_for_template()?;
        let (grant, deadline) = self.grant(lease);
        if deadline > self.now {
            self.add_registration(grant.id, client, template, deadline, under);
        }
        Ok(Step::Changed(Reply::Registered(grant)))
    }

    fn add_registration(
        &mut self,
        id: LeaseId,
        client: ClientKey,
        template: &EncodedTemplate,
        deadline: Time,
        under: Option<&Lineage>,
    ) {
        let LeaseId { epoch, serial } = id;
        let member = Member { family: under.map(Lineage::root), registration: serial };
        let watch = Some(self.registrations.watches.add(template, [member]));
        let backlog = Backlog { first: 1, events: VecDeque::new(), bytes: 0 };
        let registration = Registration {
            epoch,
            client,
            under: under.cloned(),
            watch,
            deadline,
            backlog,
            listener: None,
        };
        self.registrations.live.insert(serial, registration);
        self.clients[client].registrations.insert(serial);
        self.timers.add(deadline, Timer::Registration(serial));
        if let Some(under) = under {
            self.transactions[under.own()].registrations.insert(serial);
        }
    }

    /// Tells the registrations that can see it of an entry that has just become visible `within` a
    /// transaction, or to all.
    pub(super) fn announce(&mut self, slot: Slot, within: Option<&Lineage>) {
        let Registrations { live, watches, backlog_bytes } = &mut self.registrations;
        if watches.is_empty() {
            return;
        }
        let entry = self.store.entry(slot);
        let (first, last) = within
            .map_or((None, Some(Serial::MAX)), |within| (Some(within.root()), Some(within.root())));
        let audience = Member { family: first, registration: Serial::MIN }..=Member {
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
            let backlog = &mut registration.backlog;
            backlog.push(entry.clone(), backlog_bytes);
            while backlog.events.len() > 1
                && (backlog.bytes > self.limits.event_backlog_bytes
                    || *backlog_bytes > self.limits.side_memory_bytes())
            {
                backlog.pop(backlog_bytes);
            }
            self.waiters.to_retry.extend(registration.listener);
        }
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

    pub(super) fn set_registration_deadline(&mut self, serial: Serial, deadline: Time) {
        if let Some(registration) = self.registrations.live.get_mut(&serial) {
            self.timers.change(&mut registration.deadline, deadline, Timer::Registration(serial));
        }
    }

    /// Ends a registration, but lets its client fetch the events that came before the end.
    pub(super) fn deafen_registration(&mut self, serial: Serial) {
        let Some(registration) = self.registrations.live.get_mut(&serial) else { return };
        if let Some(watch) = registration.watch.take() {
            let family = registration.under.as_ref().map(Lineage::root);
            self.registrations.watches.remove(watch, [Member { family, registration: serial }]);
        }
        if let Some(transaction) =
            registration.under.take().and_then(|under| self.transactions.get_mut(under.own()))
        {
            transaction.registrations.remove(&serial);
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
