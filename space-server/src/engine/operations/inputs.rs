//! Messages and the passing of time: the engine's two main inputs.

use space_core::wire::ClientMessage;

use super::state::{Engine, Timer};
use crate::engine::ids::{CallKey, ClientKey};
use crate::engine::store::{SLICE, WARMED};
use crate::engine::time::Time;

impl Engine {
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
            self.store.warm(next.filter_map(|message| message.as_call()?.1.templates().first()));
            rest.by_ref()
                .take(WARMED)
                .for_each(|message| self.handle_message(now, client, message));
        }
    }

    pub fn handle_message(&mut self, now: Time, client: ClientKey, message: ClientMessage) {
        self.advance(now);
        let Some(sender) = self.clients.note_message(client, &message, self.now) else { return };
        if !sender.passed_over.is_empty() {
            self.waiters.retry(sender.passed_over.iter().copied());
        }
        match message {
            ClientMessage::Call(request, op) => {
                self.start_call(CallKey { client, request }, op, Vec::new())
            }
            ClientMessage::CallWith(request, options, op) => {
                self.start_call(CallKey { client, request }, *op, options)
            }
            ClientMessage::Acknowledge(first, last) => self.acknowledge(client, first, last),
            ClientMessage::Abandon(request) => self.abandon(CallKey { client, request }),
            ClientMessage::Claim(request) => self.claim(CallKey { client, request }),
            ClientMessage::Expect(request) => self.expect(CallKey { client, request }),
            ClientMessage::Ping => {}
            ClientMessage::Goodbye => self.handle_goodbye(client),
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
        while let Some(client) = self.clients.pop_overdue(self.now) {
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
            .min(self.clients.next_overdue())
    }

    /// Moves the clock, and does first what fell due before the command that comes now.
    pub(super) fn advance(&mut self, now: Time) {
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
}
