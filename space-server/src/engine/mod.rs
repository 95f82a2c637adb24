//! The space itself. It has one owner, and no locks, IO, clock or async.
//!
//! Inputs are the `handle_*` methods, which are told the time. Outputs are the `poll_*` methods.

mod ages;
mod announcements;
mod backlog;
mod bulk;
mod calls;
mod clients;
mod commit;
pub mod credentials;
mod deadlocks;
mod deliveries;
pub mod effects;
mod entries;
mod few;
mod jobs;
mod leases;
mod line;
mod lookups;
mod outcomes;
mod recovery;
mod registrations;
pub mod reports;
mod scans;
mod store;
pub mod stored;
mod stored_entries;
#[cfg(test)]
pub mod tests;
pub mod time;
pub mod totals;
mod transactions;
mod waiters;
mod wakeups;
mod watches;

use serde::{Deserialize, Serialize};
use space_core::__private::{ClientMessage, LeaseId, RequestId, Serial, ServerMessage, Welcome};

use crate::Limits;
use ages::Ages;
use clients::Clients;
pub use clients::{Arrival, ClientKey, Rejection};
use commit::{Completions, Mailboxes};
pub use commit::{Query, Ticket};
use credentials::Credentials;
use deadlocks::Deadlocks;
use effects::{Recorder, Run};
use outcomes::Outcomes;
pub use recovery::Cursor;
use registrations::Registrations;
pub use scans::BackupHead;
pub use space_core::__private::Access;
pub use store::kinds;
use store::warming::WARMED;
use store::{SLICE, Store};
use time::{Schedule, Time};
use totals::{Latency, Totals};
use transactions::Transactions;
use waiters::{WaiterId, Waiters};

#[cfg(test)]
thread_local! {
    /// How often an entry or a waiter has been looked at, for tests of cost.
    static LOOKS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

#[inline]
fn count_look() {
    #[cfg(test)]
    LOOKS.set(LOOKS.get() + 1);
}

/// Names a call among those of all clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CallKey {
    client: ClientKey,
    request: RequestId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Waiter(WaiterId),
    Registration(Serial),
    Transaction(Serial),
    Completion(Serial),
    Deadlocks,
}

/// How much a space holds at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Entries, with those that are locked, delayed or uncommitted.
    pub entries: usize,
    /// What the entries count as toward the `memory_bytes` limit.
    pub memory_bytes: usize,
    /// Calls that wait, with one for each listener that waits for events.
    pub waiters: usize,
    /// Registrations for events.
    pub registrations: usize,
    /// What the undelivered events count as toward their limit.
    pub event_backlog_bytes: usize,
    /// Open transactions, with the nested ones and those of other managers.
    pub transactions: usize,
    /// Clients that are connected, or are remembered while they reconnect.
    pub clients: usize,
}

#[derive(Debug)]
pub struct Engine {
    run: Run,
    limits: Limits,
    now: Time,
    started: Time,
    next_serial: Serial,
    ages: Ages,
    credentials: Credentials,
    has_rotated: bool,
    /// Of a cluster's members.
    addresses: Vec<String>,
    totals: Totals,
    /// Only the hub knows when a reply leaves, so it fills this in.
    pub latency: Latency,
    store: Store,
    clients: Clients,
    waiters: Waiters,
    registrations: Registrations,
    transactions: Transactions,
    outcomes: Outcomes,
    completions: Completions,
    mailboxes: Mailboxes,
    deadlocks: Deadlocks,
    timers: Schedule<Timer>,
    recorder: Recorder,
    queries: Vec<Query>,
    output: Vec<(ClientKey, ServerMessage)>,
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
            next_serial: Serial(1),
            ages: Ages::default(),
            credentials: Credentials::default(),
            has_rotated: false,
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
            deadlocks: Deadlocks::default(),
            timers: Schedule::default(),
            recorder: Recorder::new(false),
            queries: Vec::new(),
            output: Vec::new(),
        }
    }

    /// Leaves an empty one in its place.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.run, self.limits.clone(), self.now))
    }

    /// Handles and removes all of `messages`, in order.
    pub fn handle_messages(
        &mut self,
        now: Time,
        client: ClientKey,
        messages: &mut Vec<ClientMessage>,
    ) {
        let mut rest = messages.drain(..);
        while rest.len() > 0 {
            let next = rest.as_slice().iter().take(WARMED);
            self.store.warm(next.filter_map(|message| match message {
                ClientMessage::Call(_, op) => op.templates().first(),
                _ => None,
            }));
            rest.by_ref()
                .take(WARMED)
                .for_each(|message| self.handle_message(now, client, message));
        }
    }

    pub fn handle_message(&mut self, now: Time, client: ClientKey, message: ClientMessage) {
        self.advance(now);
        if !self.hear(client, &message) {
            return;
        }
        match message {
            ClientMessage::Call(request, op) => self.start_call(CallKey { client, request }, op),
            ClientMessage::Acknowledge(first, last) => self.acknowledge(client, first, last),
            ClientMessage::Abandon(request) => self.abandon(CallKey { client, request }),
            ClientMessage::Claim(request) => self.claim(CallKey { client, request }),
            ClientMessage::Expect(request) => self.expect(CallKey { client, request }),
            ClientMessage::Ping => {}
            ClientMessage::Goodbye => self.dismiss(client),
        }
        self.wake_waiters();
    }

    /// Does what is due, and a slice of any background work.
    pub fn handle_timeout(&mut self, now: Time) {
        self.now = self.now.max(now);
        let mut swept = 0;
        while swept < SLICE
            && let Some(slot) = self.store.pop_expired(self.now)
        {
            self.expire_entry(slot);
            swept += 1;
        }
        self.wake_due_entries();
        let caught_up = swept > 0 && self.store.next_expiry() > self.now;
        if self.store.build_slice() || caught_up || !self.has_background_work() {
            self.waiters.retry_deferred();
        }
        self.wake_waiters();
        while let Some(timer) = self.timers.pop_due(self.now) {
            match timer {
                Timer::Waiter(waiter) => self.time_out(waiter),
                Timer::Registration(serial) => self.remove_registration(serial),
                Timer::Transaction(serial) => self.time_out_transaction(serial),
                Timer::Completion(serial) => self.time_out_completion(serial),
                Timer::Deadlocks => self.break_deadlocks(),
            }
            self.wake_waiters();
        }
        while let Some(client) = self.clients.away.pop_due(self.now) {
            self.forget(client);
            self.wake_waiters();
        }
    }

    /// When `handle_timeout` is next needed.
    pub fn poll_timeout(&self) -> Time {
        if self.store.is_building() || self.waiters.has_deferred() {
            return self.now;
        }
        self.timers
            .next()
            .min(self.store.next_expiry())
            .min(self.store.next_due())
            .min(self.clients.away.next())
    }

    pub fn has_output(&self) -> bool {
        !self.output.is_empty() || !self.queries.is_empty()
    }

    /// The messages to send, in order.
    pub fn poll_output(&mut self) -> impl Iterator<Item = (ClientKey, ServerMessage)> {
        self.output.drain(..)
    }

    pub fn stats(&self) -> Stats {
        Stats {
            entries: self.store.len(),
            memory_bytes: self.store.bytes(),
            waiters: self.waiters.len(),
            registrations: self.registrations.len(),
            event_backlog_bytes: self.registrations.backlog_bytes(),
            transactions: self.transactions.len(),
            clients: self.clients.len(),
        }
    }

    pub fn welcome(&self) -> Welcome {
        Welcome {
            space: self.run.space,
            epoch: self.run.epoch,
            entry_bytes: self.limits.entry_bytes,
            template_bytes: self.limits.template_bytes,
        }
    }

    /// Moves the clock, and does first what fell due before the command that comes now.
    fn advance(&mut self, now: Time) {
        if now > self.now {
            self.now = now;
            if self.poll_timeout() <= now {
                self.handle_timeout(now);
            }
        }
    }

    fn has_background_work(&self) -> bool {
        self.store.is_building() || self.store.next_expiry() <= self.now
    }

    fn new_id(&mut self) -> LeaseId {
        let serial = self.next_serial;
        self.next_serial.0 += 1;
        self.ages.note(serial, self.now);
        LeaseId { epoch: self.run.epoch, serial }
    }
}
