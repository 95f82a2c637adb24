//! The engine: its parts, and what it has yet to hand out.

use space_core::ids::{LeaseId, Serial};
use space_core::wire::{ServerMessage, Welcome};

use crate::engine::clients::{Clients, Credentials};
use crate::engine::collections::Schedule;
use crate::engine::events::Registrations;
use crate::engine::ids::{ClientKey, WaiterId};
use crate::engine::persistence::{Format, Recorder, Run};
use crate::engine::reports::{Latency, Totals};
use crate::engine::store::{Ages, Store};
use crate::engine::time::{ClockOffset, Time};
use crate::engine::transactions::{Completions, Mailboxes, Outcomes, Query, Transactions};
use crate::engine::waiting::{Suspects, Waiters};
use crate::limits::Limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Waiter(WaiterId),
    Registration(Serial),
    Transaction(Serial),
    Completion(Serial),
    Deadlocks,
}

/// Its fields are open to `operations` alone.
#[derive(Debug)]
pub struct Engine {
    pub(super) run: Run,
    pub(super) limits: Limits,
    pub(super) now: Time,
    pub(super) started: Time,
    pub(super) clock_offset: ClockOffset,
    /// The offset that the journal has.
    pub(super) stored_offset: Option<ClockOffset>,
    /// The newest format that all who keep the journal can read.
    pub(super) format: Format,
    /// When the server's last stall ended.
    pub(super) stalled_until: Time,
    pub(super) next_serial: Serial,
    pub(super) ages: Ages,
    pub(super) credentials: Credentials,
    /// Of a cluster's members.
    pub(super) addresses: Vec<String>,
    pub(super) totals: Totals,
    pub(super) latency: Latency,
    pub(super) store: Store,
    pub(super) clients: Clients,
    pub(super) waiters: Waiters,
    pub(super) registrations: Registrations,
    pub(super) transactions: Transactions,
    pub(super) outcomes: Outcomes,
    pub(super) completions: Completions,
    pub(super) mailboxes: Mailboxes,
    pub(super) suspects: Suspects,
    pub(super) timers: Schedule<Timer>,
    pub(super) recorder: Recorder,
    pub(super) queries: Vec<Query>,
    pub(super) output: Vec<(ClientKey, ServerMessage)>,
}

impl Engine {
    /// An empty engine that records no effects.
    pub fn new(run: Run, limits: Limits, now: Time) -> Self {
        Self {
            run,
            store: Store::new(&limits),
            limits,
            now,
            started: now,
            clock_offset: ClockOffset::default(),
            stored_offset: None,
            format: Format::V1,
            stalled_until: Time(0),
            next_serial: Serial(1),
            ages: Ages::default(),
            credentials: Credentials::default(),

            addresses: Vec::new(),
            totals: Totals::default(),
            latency: Latency::default(),
            clients: Clients::default(),
            waiters: Waiters::default(),
            registrations: Registrations::default(),
            transactions: Transactions::default(),
            outcomes: Outcomes::default(),
            completions: Completions::default(),
            mailboxes: Mailboxes::default(),
            suspects: Suspects::default(),
            timers: Schedule::default(),
            recorder: Recorder::new(false),
            queries: Vec::new(),
            output: Vec::new(),
        }
    }

    /// Leaves an empty one in its place.
    #[cfg(feature = "cluster")]
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.run, self.limits.clone(), self.now))
    }

    pub fn has_output(&self) -> bool {
        !self.output.is_empty() || !self.queries.is_empty()
    }

    /// The messages to send, in order.
    pub fn poll_output(&mut self) -> impl Iterator<Item = (ClientKey, ServerMessage)> {
        self.output.drain(..)
    }

    pub fn welcome(&self) -> Welcome {
        Welcome {
            space: self.run.space,
            epoch: self.run.epoch,
            entry_bytes: self.limits.entry_bytes,
            template_bytes: self.limits.template_bytes,
        }
    }

    pub(super) fn new_id(&mut self) -> LeaseId {
        let serial = self.next_serial;
        self.next_serial.0 += 1;
        self.ages.note(serial, self.now);
        LeaseId { epoch: self.run.epoch, serial }
    }
}

#[cfg(test)]
impl Engine {
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn cap_leases(&mut self, cap: std::time::Duration) {
        self.limits.lease = cap;
    }

    pub fn has_demands(&self) -> bool {
        self.mailboxes.has_demands()
    }

    pub fn has_templates(&self) -> bool {
        self.waiters.has_templates() || self.registrations.template_bytes() > 0
    }
}
