//! One connection's way to the engine and back.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use space_core::__private::{ClientMessage, Message, Op, Order, ServerMessage, Welcome};
use space_core::Vote;
use tokio::sync::Notify;

use crate::engine::ClientKey;
use crate::hub::Hub;

/// A client is not read from while more than this is waiting to be sent to it.
const OUTBOX_BYTES: usize = 64 << 20;

/// Charged for each message beside its entries' bytes.
const MESSAGE_OVERHEAD: usize = 512;

/// What is to be sent on one connection.
#[derive(Default)]
pub struct Outbox {
    messages: RefCell<Vec<ServerMessage>>,
    /// With the messages that the hub still holds back.
    bytes: Cell<usize>,
    is_retired: Cell<bool>,
    /// What let the client in. One in this process needs none.
    pub token: Option<String>,
    filled: Notify,
    emptied: Notify,
}

fn size(message: &ServerMessage) -> usize {
    message.entry_bytes() + MESSAGE_OVERHEAD
}

impl Outbox {
    pub fn new(token: Option<String>) -> Self {
        Self { token, ..Self::default() }
    }

    /// Counts a message that will be pushed, now or later.
    pub fn reserve(&self, message: &ServerMessage) {
        self.bytes.update(|bytes| bytes + size(message));
    }

    pub fn push(&self, message: ServerMessage) {
        let mut messages = self.messages.borrow_mut();
        if messages.is_empty() {
            self.filled.notify_one();
        }
        messages.push(message);
    }

    /// Ends the connection, of which the engine must hear nothing more.
    pub fn retire(&self) {
        self.is_retired.set(true);
        self.filled.notify_one();
    }
}

/// Dropping it disconnects.
pub struct Port {
    hub: Rc<Hub>,
    client: ClientKey,
    outbox: Rc<Outbox>,
}

impl Port {
    pub fn new(hub: Rc<Hub>, client: ClientKey, outbox: Rc<Outbox>) -> Self {
        Self { hub, client, outbox }
    }

    pub fn welcome(&self) -> Welcome {
        self.hub.welcome()
    }

    /// Hands over and removes all of `messages`, then waits until more are welcome.
    pub async fn submit(&self, messages: &mut Vec<ClientMessage>) {
        if !self.outbox.is_retired.get() {
            messages.iter().for_each(log_if_alarming);
            self.hub.drive(|engine, now| engine.handle_messages(now, self.client, messages));
        }
        messages.clear();
        self.hub.spin.note_call();
        while self.outbox.bytes.get() > OUTBOX_BYTES {
            self.outbox.emptied.notified().await;
        }
        self.hub.room().await;
        // A busy client must not keep the thread from the others.
        tokio::task::coop::consume_budget().await;
    }

    /// Waits for messages to send, and puts them in the empty `batch`. False if the connection
    /// is to end.
    pub async fn next_batch(&self, batch: &mut Vec<ServerMessage>) -> bool {
        while !self.outbox.is_retired.get() {
            std::mem::swap(&mut *self.outbox.messages.borrow_mut(), batch);
            if !batch.is_empty() {
                let before = self.outbox.bytes.get();
                self.outbox.bytes.set(before - batch.iter().map(size).sum::<usize>());
                if before > OUTBOX_BYTES {
                    self.outbox.emptied.notify_one();
                }
                return true;
            }
            self.outbox.filled.notified().await;
        }
        false
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        if !self.outbox.is_retired.get() {
            self.hub.disconnect(self.client);
        }
    }
}

/// The engine does no IO, so what an operator must know of is logged on the way in.
fn log_if_alarming(message: &ClientMessage) {
    match message {
        ClientMessage::Call(_, Op::Force { transaction, verdict }) => {
            tracing::warn!(%transaction, ?verdict, "asked to force a transaction's outcome, which can leave it half done");
        }
        ClientMessage::Call(_, Op::Rotate { access, grace, .. }) => {
            tracing::info!(?access, grace = ?std::time::Duration::from(*grace), "asked to replace a token");
        }
        ClientMessage::Call(_, Op::OpenView { for_backup: true }) => {
            tracing::info!("asked for a backup")
        }
        ClientMessage::Call(_, Op::Answer { participant, demand, vote: Vote::Aborted })
            if demand.order == Order::Commit =>
        {
            tracing::error!(transaction = %demand.transaction, %participant, "a committed transaction is half done: a participant was forced to abort it");
        }
        _ => {}
    }
}
