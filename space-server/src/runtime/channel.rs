//! One connection's way to the engine and back.

use std::rc::Rc;

use space_client::net::{Reading, Unsent};
use space_core::Vote;
use space_core::wire::{ClientMessage, Hello, Op, Order, ServerMessage, Welcome};

use super::driver::EngineDriver;
use super::outbox::Outbox;
use crate::engine::ClientKey;
use crate::engine::clients::{ConnectRequest, Rejection};

/// Dropping it disconnects.
pub struct ClientChannel {
    driver: Rc<EngineDriver>,
    client: ClientKey,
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
        Ok(Self { driver: Rc::clone(driver), client, outbox })
    }

    pub fn welcome(&self) -> Welcome {
        self.driver.welcome()
    }

    pub fn set_name(&self, name: Option<String>) {
        if !self.outbox.is_retired() {
            self.driver.drive(|engine, _| engine.name_client(self.client, name));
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

    /// Says how much of what `next_batch` gave has yet to be sent.
    pub fn set_unsent(&self, unsent: Unsent) {
        self.outbox.set_unsent(unsent);
    }

    /// Hands over and removes all of `messages`.
    pub async fn submit(&self, messages: &mut Vec<ClientMessage>) {
        if !self.outbox.is_retired() {
            messages.iter().for_each(log_if_alarming);
            self.driver.drive(|engine, now| engine.handle_messages(now, self.client, messages));
        }
        messages.clear();
        self.driver.busy_poll.note_call();

        // A busy client must not keep the thread from the others.
        tokio::task::coop::consume_budget().await;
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

/// The engine does no IO, so what an operator must know of is logged on the way in.
fn log_if_alarming(message: &ClientMessage) {
    let Some((_, op)) = message.as_call() else { return };
    match op {
        Op::Force { transaction, verdict } => {
            tracing::warn!(%transaction, ?verdict, "asked to force a transaction's outcome, which can leave it half done");
        }
        Op::Rotate { access, grace, .. } => {
            tracing::info!(?access, grace = ?std::time::Duration::from(*grace), "asked to replace a token");
        }
        Op::OpenView { for_backup: true } => {
            tracing::info!("asked for a backup")
        }
        // A child's commit is rightly undone when an ancestor aborts.
        Op::Answer { participant, demand, vote: Vote::Aborted }
            if demand.order == Order::Commit && demand.transaction.parent().is_none() =>
        {
            tracing::error!(transaction = %demand.transaction, %participant, "a committed transaction is half done: a participant was forced to abort it");
        }
        _ => {}
    }
}
