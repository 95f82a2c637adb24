//! Clients connect, lose their connection, say goodbye, and are forgotten.

use space_core::AbortCause;
use space_core::wire::{Failure, Introduction, Reply, ServerMessage};

use super::state::Engine;
use crate::engine::clients::{ConnectRequest, Departure, Rejection};
use crate::engine::cost::spend;
use crate::engine::ids::{CallKey, ClientKey};
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::time::Time;
use space_core::ids::RequestId;

impl Engine {
    /// Admits a client and welcomes it. Its earlier connection, if any, must carry nothing more.
    pub fn handle_connect(
        &mut self,
        now: Time,
        request: ConnectRequest,
    ) -> Result<ClientKey, Rejection> {
        self.advance(now);
        let (key, is_new) = self.clients.admit(request, self.shares.connections)?;
        if is_new {
            self.recorder
                .record(Urgency::BeforeReplies, || Effect::Joined(key, self.clients[key].profile));
        }
        // An answer without a receipt could cross the same call's resend, which would then run again.
        self.depart(key, Departure::Disconnected(RequestId(0)));
        self.output.push((key, ServerMessage::Welcome(self.welcome())));
        if !self.addresses.is_empty() {
            self.output.push((key, ServerMessage::Members(self.addresses.clone())));
        }
        self.repeat_recalls(key);
        self.wake_waiters();
        Ok(key)
    }

    pub fn introduce(&mut self, client: ClientKey, introduction: Introduction) {
        self.clients.introduce(client, introduction);
        self.mention_named_tokens(client);
        self.mention_partitions(client);
    }

    pub fn mark_as_copy_of(&mut self, addresses: Vec<String>) {
        self.copy_of = addresses;
    }

    /// Tells all clients where else the space may turn up.
    #[cfg(feature = "cluster")]
    pub fn handle_addresses(&mut self, addresses: Vec<String>) {
        if addresses != self.addresses {
            self.output.extend(
                self.clients
                    .iter()
                    .map(|(key, _)| (key, ServerMessage::Members(addresses.clone()))),
            );
            self.addresses = addresses;
            self.spread_own_addresses();
        }
    }

    /// Drops a client's waiting calls, which it will send again, and starts its retry window.
    pub fn handle_disconnect(&mut self, now: Time, key: ClientKey) {
        self.advance(now);
        let Some(client) = self.clients.get(key).filter(|client| !client.is_leaving()) else {
            return;
        };
        if let Some(window) = client.profile.retry_window {
            self.clients
                .mark_away(key, self.now.after(window.min(self.limits.retry_window.into())));
            self.depart(key, Departure::Disconnected(RequestId(0)));
        } else {
            self.depart(key, Departure::Forgotten);
        }
        if let Some(soonest) = self.clients.pop_surplus(self.shares.connections) {
            self.depart(soonest, Departure::Forgotten);
        }
        self.wake_waiters();
    }

    /// Takes from a client what there is time for. Until the rest is gone, it gets no entries.
    pub(super) fn depart(&mut self, key: ClientKey, mut departure: Departure) {
        self.clients.set_departure(key, Some(departure));
        loop {
            spend(2);
            let is_finished = match &mut departure {
                Departure::Disconnected(from) => !self.drop_an_unanswered_call(key, from),
                leaving => !self.end_something_of(key, *leaving == Departure::SaidGoodbye),
            };
            if is_finished {
                break;
            } else if self.budget.is_spent() {
                return self.clients.set_departure(key, Some(departure));
            }
        }
        self.clients.set_departure(key, None);
        if let Departure::Forgotten | Departure::SaidGoodbye = departure {
            self.store.views_mut().close(key);
            let has_said_goodbye = departure == Departure::SaidGoodbye;
            self.abort_reserved_ids(
                key,
                if has_said_goodbye { AbortCause::Requested } else { AbortCause::ClientGone },
            );
            self.clients.remove(key);
            self.recorder.record(Urgency::BeforeReplies, || Effect::Left(key));
            self.output.extend(has_said_goodbye.then_some((key, ServerMessage::Farewell)));
        }
    }

    /// False if no client is departing, or has been away too long.
    pub(super) fn continue_a_departure(&mut self) -> bool {
        let overdue = self.clients.pop_overdue(self.now).map(|key| (key, Departure::Forgotten));
        let next = overdue.or_else(|| self.clients.next_departing());
        next.map(|(key, departure)| self.depart(key, departure)).is_some()
    }

    /// Commits and aborts stay: they go on, and need their receipts. False if there was no call left.
    fn drop_an_unanswered_call(&mut self, key: ClientKey, from: &mut RequestId) -> bool {
        if self.clients.pop_expected(key).is_some() {
            return true;
        }
        let mut later =
            self.clients[key].waiting.range(*from..).map(|(request, id)| (*request, *id));
        let Some((request, id)) = later
            .find(|(request, id)| *request > *from || !self.waiters[*id].is_ending_a_transaction())
        else {
            return false;
        };
        *from = request;
        if !self.waiters[id].is_ending_a_transaction() {
            self.unpark(id);
        }
        true
    }

    /// Ends one thing that a leaving client holds. False if there was none.
    fn end_something_of(&mut self, key: ClientKey, has_said_goodbye: bool) -> bool {
        let client = &self.clients[key];
        if let Some(serial) = client.transactions.first_key() {
            // A goodbye in effect drops the client's handles. Otherwise its transactions last as
            // long as their leases, since another process may be working under them.
            self.transactions.manager_mut(serial).forget_creator();
            self.clients.remove_transaction(key, serial);
            if has_said_goodbye {
                self.abort_if_active(serial);
            }
        } else if let Some((_, &waiter)) = client.waiting.first_key_value() {
            // A commit or abort goes on, and its outcome stays unknown to this client.
            match self.waiters[waiter].is_ending_a_transaction() {
                true => drop(self.unpark(waiter)),
                false => self.fail_waiter(waiter, Failure::Closed),
            }
        } else if let Some(&registration) = client.registrations.first() {
            self.remove_registration(registration);
        } else if let Some(request) = self.clients.pop_expected(key) {
            self.reply(CallKey { client: key, request }, Reply::Failed(Failure::Closed));
        } else {
            return self.finalize_a_receipt(key);
        }
        true
    }
}
