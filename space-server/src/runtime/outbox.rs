//! What is to be sent on one connection.

use std::cell::{Cell, RefCell};

use space_client::net::{Reading, Unsent};
use space_core::wire::{Message, ServerMessage};
use tokio::sync::Notify;

/// A client's calls are not read while more than this is waiting to be sent to it.
const OUTBOX_BYTES: usize = 64 << 20;
/// The same for large messages, which wait apart and hold up no small ones.
const SIDE_BYTES: usize = 256 << 20;
/// Even its control messages are not read while it leaves this much of the server's unread.
const CONTROL_BYTES: usize = 4 << 20;

/// Charged for each message beside its entries' bytes.
const MESSAGE_OVERHEAD: usize = 512;

#[derive(Default)]
pub struct Outbox {
    messages: RefCell<Vec<ServerMessage>>,
    /// With the messages that the driver still holds back.
    bytes: Cell<usize>,
    /// What has left here, and waits in the link.
    unsent: Cell<Unsent>,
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

    /// What there is room to answer.
    pub fn room_for(&self) -> Reading {
        let (held, unsent) = (self.bytes.get(), self.unsent.get());
        if unsent.control > CONTROL_BYTES || held > 2 * OUTBOX_BYTES {
            Reading::Nothing
        } else if held + unsent.main > OUTBOX_BYTES || unsent.side > SIDE_BYTES {
            Reading::ControlOnly
        } else {
            Reading::Everything
        }
    }

    /// Waits until there may be more room.
    pub async fn emptied(&self) {
        self.emptied.notified().await;
    }

    pub fn set_unsent(&self, unsent: Unsent) {
        self.make_room(|| self.unsent.set(unsent));
    }

    fn make_room(&self, change: impl FnOnce()) {
        let before = self.room_for();
        change();
        if self.room_for() > before {
            self.emptied.notify_one();
        }
    }

    /// Waits for messages to send, and puts them in the empty `batch`. False if the connection
    /// is to end.
    pub async fn next_batch(&self, batch: &mut Vec<ServerMessage>) -> bool {
        while !self.is_retired.get() {
            std::mem::swap(&mut *self.messages.borrow_mut(), batch);
            if !batch.is_empty() {
                self.make_room(|| {
                    self.bytes.update(|bytes| bytes - batch.iter().map(size).sum::<usize>())
                });
                return true;
            }
            self.filled.notified().await;
        }
        false
    }
}
