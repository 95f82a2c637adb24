//! Clients connect, lose their connection, say goodbye, and are forgotten.

use space_core::AbortCause;
use space_core::wire::{Failure, Reply, ServerMessage};

use super::state::Engine;
use crate::engine::clients::{ConnectRequest, Rejection};
use crate::engine::ids::ClientKey;
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::time::Time;

impl Engine {
    /// Admits a client and welcomes it. Its earlier connection, if any, must carry nothing more.
    pub fn handle_connect(
        &mut self,
        now: Time,
        request: ConnectRequest,
    ) -> Result<ClientKey, Rejection> {
        self.advance(now);
        let (key, is_new) = self.clients.admit(request, self.limits.connections)?;
        if is_new {
            self.recorder
                .record(Urgency::BeforeReplies, || Effect::Joined(key, self.clients[key].profile));
        }
        // An answer without a receipt could cross the same call's resend, which would then run again.
        self.drop_unanswered(key);
        self.output.push((key, ServerMessage::Welcome(self.welcome())));
        if !self.addresses.is_empty() {
            self.output.push((key, ServerMessage::Members(self.addresses.clone())));
        }
        self.repeat_recalls(key);
        self.wake_waiters();
        Ok(key)
    }

    pub fn name_client(&mut self, client: ClientKey, name: Option<String>) {
        self.clients.set_name(client, name);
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
        }
    }

    /// Drops a client's waiting calls, which it will send again, and starts its retry window.
    pub fn handle_disconnect(&mut self, now: Time, key: ClientKey) {
        self.advance(now);
        let Some(client) = self.clients.get(key) else { return };
        if let Some(window) = client.profile.retry_window {
            self.clients
                .mark_away(key, self.now.after(window.min(self.limits.retry_window.into())));
            self.drop_unanswered(key);
        } else {
            self.forget(key);
        }
        if let Some(soonest) = self.clients.pop_surplus(self.limits.connections) {
            self.forget(soonest);
        }
        self.wake_waiters();
    }

    /// A client that says goodbye has in effect dropped its handles, which aborts what it began.
    pub(super) fn handle_goodbye(&mut self, key: ClientKey) {
        let begun: Vec<_> = self.clients[key].transactions.iter().copied().collect();
        for (serial, ()) in begun {
            self.abort_if_active(serial);
        }
        self.abort_reserved_ids(key, AbortCause::Requested);
        self.forget(key);
        self.output.push((key, ServerMessage::Farewell));
    }

    /// Ends all that a client holds. Takes that it has not acknowledged become final.
    pub(super) fn forget(&mut self, key: ClientKey) {
        for call in self.drop_unanswered(key) {
            self.reply(call, Reply::Failed(Failure::Closed));
        }
        // What is left are commits and aborts. They go on, and their outcome stays unknown to this client.
        while let Some((_, waiter)) = self.clients[key].waiting.first_key_value() {
            self.unpark(*waiter);
        }
        self.finalize_receipts(key);
        self.store.views_mut().close(key);
        // They last as long as their leases, since another process may be working under them.
        for (serial, ()) in self.clients[key].transactions.iter() {
            self.transactions.manager_mut(*serial).forget_creator();
        }
        while let Some(serial) = self.clients[key].registrations.first() {
            self.remove_registration(*serial);
        }

        self.abort_reserved_ids(key, AbortCause::ClientGone);
        self.clients.remove(key);
        self.recorder.record(Urgency::BeforeReplies, || Effect::Left(key));
    }
}
