//! What is to be sent on one connection.

use std::cell::{Cell, RefCell};

use space_core::wire::{Message, ServerMessage};
use tokio::sync::Notify;

/// A client is not read from while more than this is waiting to be sent to it.
const OUTBOX_BYTES: usize = 64 << 20;

/// Charged for each message beside its entries' bytes.
const MESSAGE_OVERHEAD: usize = 512;

#[derive(Default)]
pub struct Outbox {
    messages: RefCell<Vec<ServerMessage>>,
    /// With the messages that the driver still holds back.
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

    pub fn is_retired(&self) -> bool {
        self.is_retired.get()
    }

    /// Waits while too much is waiting to be sent.
    pub async fn room(&self) {
        while self.bytes.get() > OUTBOX_BYTES {
            self.emptied.notified().await;
        }
    }

    /// Waits for messages to send, and puts them in the empty `batch`. False if the connection
    /// is to end.
    pub async fn next_batch(&self, batch: &mut Vec<ServerMessage>) -> bool {
        while !self.is_retired.get() {
            std::mem::swap(&mut *self.messages.borrow_mut(), batch);
            if !batch.is_empty() {
                let before = self.bytes.get();
                self.bytes.set(before - batch.iter().map(size).sum::<usize>());
                if before > OUTBOX_BYTES {
                    self.emptied.notify_one();
                }
                return true;
            }
            self.filled.notified().await;
        }
        false
    }
}
