//! Messages from clients.

use std::collections::VecDeque;

use space_core::ids::RequestId;
use space_core::wire::{ClientMessage, Failure, Op, Reply};

use super::checked::CheckedEntries;
use super::state::Engine;
use crate::engine::clients::Departure;
use crate::engine::cost::{Budget, spend};
use crate::engine::ids::{CallKey, ClientKey};
use crate::engine::store::WARMED;
use crate::engine::time::Time;

impl Engine {
    /// Handles and removes a step's worth of `messages`, in order. The caller must let others have
    /// a turn, and come back with the rest. True if that is due even if there is no rest.
    pub fn handle_messages(
        &mut self,
        now: Time,
        client: ClientKey,
        messages: &mut VecDeque<ClientMessage>,
    ) -> bool {
        let whole = Budget::new(self.pace().step);
        self.advance(now);
        let (step, mut is_held_up) = (Budget::new(self.pace().step), false);
        for handled in 0..messages.len() {
            if handled % WARMED == 0 {
                let next = messages.iter().take(WARMED);
                self.store
                    .warm(next.filter_map(|message| message.as_call()?.1.templates().first()));
            }
            is_held_up = self.must_wait_in_line(client, &messages[0]);
            let Some(message) = messages.pop_front_if(|_| !is_held_up) else { break };
            self.handle_message(client, message)
                .into_iter()
                .for_each(|rest| messages.push_front(rest));
            if step.is_spent() {
                break;
            }
        }
        self.keep_pace(if is_held_up { self.pace().step } else { step.spent() });
        self.fit_memory();
        whole.is_spent()
    }

    /// As `handle_messages`, where some of their entries need no check any more.
    pub fn handle_checked_messages(
        &mut self,
        now: Time,
        client: ClientKey,
        messages: &mut VecDeque<ClientMessage>,
        checked: &mut CheckedEntries,
    ) -> bool {
        std::mem::swap(&mut self.checked, checked);
        let was_long = self.handle_messages(now, client, messages);
        std::mem::swap(&mut self.checked, checked);
        was_long
    }

    /// Answers a large call that was thrown away as it came, since there was no room for it.
    pub fn handle_refusal(&mut self, client: ClientKey, request: RequestId) {
        let key = CallKey { client, request };
        if self.clients.get(client).is_some() && self.clients.stop_expecting(key) {
            let failure = if self.clients[client].is_read_only() {
                Failure::ReadOnly
            } else {
                self.memory_is_full()
            };
            self.reply(key, Reply::Failed(failure));
        }
    }

    /// Whether background work must come before this message, and so before the client's later ones.
    #[inline]
    fn must_wait_in_line(&self, client: ClientKey, message: &ClientMessage) -> bool {
        if self.clients.departing().contains(&client) {
            return !self.clients[client].is_leaving();
        }
        let releases = self.transactions.releases();
        let may_free_room = !releases.is_empty() || self.store.next_expiry() <= self.now;
        let Some((_, op)) = message.as_call().filter(|_| may_free_room) else { return false };
        let is_batch = matches!(op, Op::WriteAll { .. } | Op::Restore { .. });
        self.is_too_full_for(op)
            || is_batch && releases.iter().any(|release| release.writer == Some(client))
    }

    /// Gives what is left to do of it.
    fn handle_message(
        &mut self,
        client: ClientKey,
        message: ClientMessage,
    ) -> Option<ClientMessage> {
        spend(4);
        self.renew_budget();
        let sender = self
            .clients
            .note_message(client, &message, self.now)
            .filter(|sender| !sender.is_leaving())?;
        if !sender.passed_over.is_empty() {
            self.waiters.retry(self.clients.take_passed_over(client));
        }
        let mut rest = None;
        match message {
            ClientMessage::Call(request, op) => {
                self.start_call(CallKey { client, request }, op, Vec::new())
            }
            ClientMessage::CallWith(request, options, op) => {
                self.start_call(CallKey { client, request }, *op, options)
            }
            ClientMessage::Acknowledge(first, last) => {
                rest = self
                    .acknowledge(client, first, last)
                    .map(|next| ClientMessage::Acknowledge(next, last));
            }
            ClientMessage::Abandon(request) => self.abandon(CallKey { client, request }),
            ClientMessage::Claim(request) => self.claim(CallKey { client, request }),
            ClientMessage::Expect(request) => self.expect(CallKey { client, request }),
            ClientMessage::Ping => {}
            ClientMessage::Goodbye => self.depart(client, Departure::SaidGoodbye),
        }
        self.wake_waiters();
        rest
    }
}
