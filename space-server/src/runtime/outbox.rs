//! What is to be sent on one connection.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use space_client::net::{Reading, Unsent};
use space_core::wire::{MESSAGE_OVERHEAD, Message, ServerMessage};
use tokio::sync::Notify;

/// A client's calls are not read while more than this is waiting to be sent to it.
const OUTBOX_BYTES: usize = 64 << 20;
/// The same for large messages, which wait apart and hold up no small ones.
const SIDE_BYTES: usize = 256 << 20;
/// Even its control messages are not read while it leaves this much of the server's unread.
const CONTROL_BYTES: usize = 4 << 20;

/// No connection's part of the room is less.
const LEAST_BYTES: usize = 32 << 10;

/// What all outboxes hold together.
pub struct Outboxes {
    room: usize,
    bytes: Cell<usize>,
    count: Cell<usize>,
}

impl Outboxes {
    pub fn new(room: usize) -> Rc<Self> {
        Rc::new(Self { room, bytes: Cell::new(0), count: Cell::new(0) })
    }

    fn part(&self) -> usize {
        (self.room / self.count.get()).max(LEAST_BYTES)
    }
}

pub struct Outbox {
    all: Rc<Outboxes>,
    messages: RefCell<Vec<ServerMessage>>,
    /// With the messages that the driver still holds back.
    bytes: Cell<usize>,
    /// What has left here, and waits in the link.
    unsent: Cell<Unsent>,
    is_welcomed: Cell<bool>,
    is_retired: Cell<bool>,
    is_waited_for: Cell<bool>,
    /// What let the client in. One in this process needs none.
    pub token: Option<String>,
    /// Set while `next_batch` waits.
    reader: Cell<Option<Waker>>,
    emptied: Notify,
}

#[inline]
fn size(message: &ServerMessage) -> usize {
    message.entry_bytes() + MESSAGE_OVERHEAD
}

impl Outbox {
    pub fn new(all: &Rc<Outboxes>, token: Option<String>) -> Self {
        all.count.update(|count| count + 1);
        let (messages, bytes, unsent, is_welcomed, is_retired, is_waited_for, reader, emptied) =
            Default::default();
        Self {
            all: Rc::clone(all),
            messages,
            bytes,
            unsent,
            is_welcomed,
            is_retired,
            is_waited_for,
            token,
            reader,
            emptied,
        }
    }

    fn total(&self) -> usize {
        let Unsent { control, main, side } = self.unsent.get();
        self.bytes.get() + control + main + side
    }

    /// Whether the server is short of room for replies, and this has more than its part.
    #[inline]
    pub fn is_overdrawn(&self) -> bool {
        self.all.bytes.get() > self.all.room && self.total() > self.all.part()
    }

    /// `None` if all connections can have QUIC hold `wanted` bytes for them.
    pub fn window(&self, wanted: usize) -> Option<usize> {
        Some(2 * self.all.part()).filter(|window| *window < wanted)
    }

    /// Counts a message that will be pushed, now or later.
    pub fn reserve(&self, message: &ServerMessage) {
        let size = size(message);
        self.bytes.update(|bytes| bytes + size);
        self.all.bytes.update(|bytes| bytes + size);
    }

    #[inline]
    pub fn push(&self, message: ServerMessage) {
        let mut messages = self.messages.borrow_mut();
        if messages.is_empty() {
            self.wake_reader();
            self.is_welcomed.set(true);
        }
        messages.push(message);
    }

    /// Whether its first message has been pushed, which nothing may overtake.
    pub fn is_welcomed(&self) -> bool {
        self.is_welcomed.get()
    }

    /// Held ones too.
    pub fn has_messages(&self) -> bool {
        self.bytes.get() > 0
    }

    /// Ends the connection, of which the engine must hear nothing more.
    pub fn retire(&self) {
        self.is_retired.set(true);
        self.wake_reader();
    }

    fn wake_reader(&self) {
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    /// Spares the reader's task from waking itself. It must poll `next_batch` before it next waits.
    pub fn note_reader_is_running(&self) {
        self.reader.set(None);
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired.get()
    }

    /// What there is room to answer.
    pub fn room_for(&self) -> Reading {
        let (held, unsent) = (self.bytes.get(), self.unsent.get());
        let is_overdrawn = self.is_overdrawn();
        if unsent.control
            > if is_overdrawn { CONTROL_BYTES.min(self.all.part()) } else { CONTROL_BYTES }
            || held > 2 * OUTBOX_BYTES
        {
            Reading::Nothing
        } else if is_overdrawn || held + unsent.main > OUTBOX_BYTES || unsent.side > SIDE_BYTES {
            Reading::ControlOnly
        } else {
            Reading::Everything
        }
    }

    /// Waits until there may be more room.
    pub async fn emptied(&self) {
        self.is_waited_for.set(true);
        self.emptied.notified().await;
    }

    pub fn set_unsent(&self, unsent: Unsent) {
        self.make_room(|| self.unsent.set(unsent));
    }

    fn make_room(&self, change: impl FnOnce()) {
        let (before, total) = (self.room_for(), self.total());
        change();
        self.all.bytes.update(|bytes| bytes + self.total() - total);
        // Its room can also have grown because others have emptied theirs, which wakes nobody.
        if self.room_for() > before || self.total() < total && self.is_waited_for.take() {
            self.emptied.notify_one();
        }
    }

    /// Waits for messages to send, and puts them in the empty `batch`. False if the connection
    /// is to end.
    pub async fn next_batch(&self, batch: &mut Vec<ServerMessage>) -> bool {
        poll_fn(|context| {
            if self.is_retired.get() {
                return Poll::Ready(false);
            }
            std::mem::swap(&mut *self.messages.borrow_mut(), batch);
            if batch.is_empty() {
                self.reader.set(Some(context.waker().clone()));
                return Poll::Pending;
            }
            self.make_room(|| {
                self.bytes.update(|bytes| bytes - batch.iter().map(size).sum::<usize>())
            });
            Poll::Ready(true)
        })
        .await
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.all.count.update(|count| count - 1);
        self.all.bytes.update(|bytes| bytes - self.total());
    }
}
