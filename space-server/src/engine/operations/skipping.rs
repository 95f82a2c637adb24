//! Time that a test controls: a clock that stands still, and a skip that spares what live clients renew.

use std::collections::BTreeSet;

use space_core::ids::{LeaseId, Serial};
use space_core::wire::{CallOption, Features, MAX_BATCH, Reply, ServerMessage, Span};

use super::state::{Census, Engine, Timer};
use super::step::Step;
use crate::engine::ids::ClientKey;
use crate::engine::time::{ClockOffset, Time};
use crate::engine::transactions::Role;
use crate::engine::waiting::Call;

impl Engine {
    /// With the clock stopped, times of day still follow the wall clock. This is not stored.
    pub fn follow_wall_clock(&mut self, offset: ClockOffset) {
        self.clock_offset = offset;
    }

    /// With the clock stopped, this much time has really passed. It counts for calls that wait and for
    /// silent clients, so that timeouts end and deadlocks are broken.
    pub fn handle_real_time(&mut self, passed: Span) {
        for (due, timer) in self.timers.until(Time::NEVER).collect::<Vec<_>>() {
            if let Timer::Waiter(_) | Timer::Deadlocks = timer {
                self.timers.reschedule(due, due.before(passed), timer);
            }
        }
        self.waiters.age(passed);
        self.clients.age(passed);
    }

    #[inline]
    pub(super) fn note_fixed_lease(&mut self, call: &Call, step: &Step) {
        match step {
            _ if !call.has(CallOption::FixedLease) => {}
            Step::Changed(Reply::Registered(grant)) => {
                self.registrations.fix_lease(grant.id.serial)
            }
            Step::Changed(Reply::Begun(id, _)) if self.transactions.find(id.level()).is_some() => {
                self.transactions.manager_mut(id.lease().serial).fix_lease()
            }
            _ => {}
        }
    }

    /// Asks all clients whether they are alive, and which leases they keep alive.
    pub fn begin_census(&mut self) {
        let asked = self
            .clients
            .iter()
            .filter(|(_, client)| !client.is_away() && client.knows.includes(Features::CENSUS));
        let (number, silent): (_, BTreeSet<_>) =
            (self.census.number + 1, asked.map(|(key, _)| key).collect());
        self.output.extend(silent.iter().map(|key| (*key, ServerMessage::Census(number))));
        self.census = Census { number, silent, kept_alive: BTreeSet::new() };
    }

    pub(super) fn attest(&mut self, client: ClientKey, census: u64, leases: &[LeaseId]) -> Step {
        if census == self.census.number && self.census.silent.contains(&client) {
            if !self.clients[client].is_read_only() {
                let known: Vec<_> =
                    leases.iter().filter(|id| self.is_leased(**id)).map(|id| id.serial).collect();
                self.census.kept_alive.extend(known);
            }
            if leases.len() < MAX_BATCH {
                self.census.silent.remove(&client);
            }
        }
        Step::Answer(Reply::Done)
    }

    pub fn is_census_complete(&self) -> bool {
        !self
            .census
            .silent
            .iter()
            .any(|key| self.clients.get(*key).is_some_and(|client| !client.is_away()))
    }

    /// Moves the clock on by `span`, and does all that falls due meanwhile, in its order. Unlike any
    /// other input, this takes as long as it takes.
    pub fn handle_skip(&mut self, now: Time, span: Span) {
        self.catch_up(now);
        let end = self.now.after(span);
        self.spare_what_is_renewed(span, end);
        while self.now < end {
            let leases_and_timeouts = self
                .timers
                .until(end)
                .find(|(_, timer)| !matches!(timer, Timer::Deadlocks | Timer::Completion(_)));
            let next = leases_and_timeouts
                .map_or(end, |(due, _)| due)
                .min(self.store.next_expiry())
                .min(self.store.next_due());
            self.catch_up(next);
        }
    }

    fn catch_up(&mut self, now: Time) {
        self.handle_timeout(now);
        while self.poll_timeout() <= self.now {
            self.handle_timeout(now);
        }
    }

    fn spare_what_is_renewed(&mut self, span: Span, end: Time) {
        let (silent, kept_alive) =
            (std::mem::take(&mut self.census.silent), std::mem::take(&mut self.census.kept_alive));
        let live: BTreeSet<_> = self
            .clients
            .iter()
            .filter(|(key, client)| !client.is_away() && !silent.contains(key))
            .map(|(key, _)| key)
            .collect();
        let is_renewed = |serial: Serial, client: Option<ClientKey>, has_fixed_lease: bool| {
            kept_alive.contains(&serial)
                || !has_fixed_lease && client.is_some_and(|client| live.contains(&client))
        };
        for (due, timer) in self.timers.until(Time::NEVER).collect::<Vec<_>>() {
            match timer {
                Timer::Registration(serial) => {
                    let registration = &self.registrations[serial];
                    if is_renewed(serial, Some(registration.client), registration.has_fixed_lease) {
                        self.set_registration_deadline(serial, due.after(span));
                    }
                }
                Timer::Transaction(serial) => {
                    match &self.transactions[serial].role {
                        Role::Manager(manager)
                            if self.transactions[serial].is_active()
                                && !is_renewed(
                                    serial,
                                    manager.creator(),
                                    manager.has_fixed_lease(),
                                ) =>
                        {
                            continue;
                        }
                        Role::Manager(_) => {}
                        // No time has passed for the other side.
                        Role::Participant(_) => {
                            self.transactions.participant_mut(serial).note_manager_heard(end)
                        }
                    }
                    self.set_transaction_deadline(serial, due.after(span));
                }
                Timer::Waiter(_) | Timer::Completion(_) | Timer::Deadlocks => {}
            }
        }
        for &serial in &kept_alive {
            if let Some(slot) = self.store.find_serial(serial) {
                self.set_entry_deadline(slot, self.store.record(slot).deadline.after(span), true);
            }
        }
        live.into_iter().for_each(|client| self.clients.vouch_for(client, end));
    }
}
