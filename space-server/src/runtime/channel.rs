//! One connection's way to the engine and back.

use std::rc::Rc;
use std::sync::Arc;

use space_client::net::{Allowance, Reading, Unsent};
use space_core::ids::RequestId;
use space_core::wire::{Access, Features, Hello, Introduction, ServerMessage, Welcome};

use super::driver::EngineDriver;
use super::inbox::Inbox;
use super::outbox::Outbox;
use crate::engine::ClientKey;
use crate::engine::clients::{ConnectRequest, Rejection};

/// Dropping it disconnects.
pub struct ClientChannel {
    driver: Rc<EngineDriver>,
    client: ClientKey,
    access: Access,
    outbox: Rc<Outbox>,
}

impl ClientChannel {
    /// Admits a client from the network, if its token is good.
    pub async fn admit(driver: &Rc<EngineDriver>, hello: &Hello) -> Result<Self, Rejection> {
        let access = driver.drive(|engine, now| engine.credentials().check(&hello.token, now));
        let admitted = access.flatten().ok_or(Rejection::WrongToken).and_then(|access| {
            let request = ConnectRequest {
                id: hello.client,
                access,
                resume: hello.resume,
                retry_window: Some(hello.retry_window),
            };
            Self::open(driver, request, Some(hello.token.clone()))
        });
        // A refusal reveals something too, and the client acts on it.
        if admitted.is_err() && !driver.confirmed().await {
            return Err(Rejection::Stopping);
        }
        admitted
    }

    /// Admits a client that needs no token, or whose token is good.
    pub fn open(
        driver: &Rc<EngineDriver>,
        request: ConnectRequest,
        token: Option<String>,
    ) -> Result<Self, Rejection> {
        let (client, outbox) = driver.connect(request, token)?;
        Ok(Self { driver: Rc::clone(driver), client, access: request.access, outbox })
    }

    pub fn welcome(&self) -> Welcome {
        self.driver.welcome()
    }

    pub fn features(&self) -> Features {
        Features::of_server(self.driver.layout().is_some())
    }

    pub fn introduce(&self, introduction: Introduction) {
        if !self.outbox.is_retired() {
            self.driver.drive(|engine, _| engine.introduce(self.client, introduction));
        }
    }

    /// What may be read from the client now. Control goes on while its calls must wait.
    pub fn room_for(&self) -> Reading {
        self.outbox.room_for().min(if self.driver.is_congested() {
            Reading::ControlOnly
        } else {
            Reading::Everything
        })
    }

    /// Waits until there is room for more than `reading`.
    pub async fn room_beyond(&self, reading: Reading) {
        while self.room_for() <= reading {
            tokio::select! {
                () = self.outbox.emptied() => {}
                () = self.driver.journal_progress() => {}
            }
        }
    }

    /// What its large calls may take while they arrive.
    pub fn allowance(&self) -> Allowance {
        let intake = Arc::clone(&self.driver.intake);
        if self.access == Access::ReadOnly {
            Allowance::NoEntries(intake)
        } else {
            Allowance::Shared(intake)
        }
    }

    /// What QUIC may hold for it in each direction, if there are too many connections for it to have all it wants.
    pub fn window(&self, wanted: usize) -> Option<usize> {
        self.outbox.window(wanted)
    }

    /// Whether the server is short of room for replies, and this client has more than its part.
    pub fn is_overdrawn(&self) -> bool {
        self.outbox.is_overdrawn()
    }

    /// False while the journal is stuck.
    pub fn is_served(&self) -> bool {
        !self.driver.is_stuck()
    }

    /// Whether its replies wait for the journal, or its calls for room.
    pub fn is_kept_waiting(&self) -> bool {
        self.outbox.has_messages() || self.room_for() != Reading::Everything
    }

    pub fn refuse(&self, call: RequestId) {
        if !self.outbox.is_retired() {
            self.driver.drive(|engine, _| engine.handle_refusal(self.client, call));
        }
    }

    /// Says how much of what `next_batch` gave has yet to be sent.
    pub fn set_unsent(&self, unsent: Unsent) {
        self.outbox.set_unsent(unsent);
    }

    /// Hands the engine a step's worth of what there is room to answer. False if that is nothing.
    ///
    /// Its replies wake nobody, so the same task must go on to poll `next_batch`.
    pub async fn submit(&self, inbox: &mut Inbox) -> bool {
        inbox.check_large_entries().await;
        if self.outbox.is_retired() {
            *inbox = Inbox::default();
            return true;
        }
        let messages = match self.room_for() {
            Reading::Everything if inbox.control.is_empty() => &mut inbox.calls,
            Reading::Everything | Reading::ControlOnly if inbox.has_control() => &mut inbox.control,
            _ => return false,
        };
        let count = messages.len();
        self.outbox.note_reader_is_running();
        let was_long = self.driver.drive(|engine, now| {
            engine.handle_checked_messages(now, self.client, messages, &mut inbox.checked)
        });
        self.driver.busy_poll.note_calls(count - messages.len());
        // A busy client must not keep the thread from the others.
        match was_long {
            Some(false) if messages.is_empty() => tokio::task::coop::consume_budget().await,
            Some(_) => let_others_in().await,
            None => messages.clear(),
        }
        inbox.forget_checks();
        true
    }

    /// Waits for messages to send, and puts them in the empty `batch`. False if the connection
    /// is to end.
    pub async fn next_batch(&self, batch: &mut Vec<ServerMessage>) -> bool {
        self.outbox.next_batch(batch).await
    }
}

impl Drop for ClientChannel {
    fn drop(&mut self) {
        if !self.outbox.is_retired() {
            self.driver.disconnect(self.client);
        }
    }
}

/// Returns after the runtime has looked at its sockets. A plain `yield_now` would not wait for that,
/// if anything else woke this task meanwhile.
async fn let_others_in() {
    let _ = tokio::task::spawn_local(tokio::task::yield_now()).await;
}
