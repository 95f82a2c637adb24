//! Owns the engine on the server's thread, and connects it to the clock and to clients.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use hashbrown::HashMap;
use space_core::__private::{ClientMessage, Message, ServerMessage, Welcome};
use tokio::sync::Notify;

use crate::ServerError;
use crate::clock::Clock;
use crate::engine::time::Time;
use crate::engine::{Arrival, ClientKey, Engine, Rejection, Stats};

/// A client is not read from while more than this is waiting to be sent to it.
const OUTBOX_BYTES: usize = 64 << 20;

/// Charged for each message beside its entries' bytes.
const MESSAGE_OVERHEAD: usize = 512;

pub struct Hub {
    engine: RefCell<Engine>,
    outboxes: RefCell<HashMap<ClientKey, Rc<Outbox>>>,
    clock: Clock,
    /// When the timer will next fire, and the means to make it fire sooner.
    timer: (Cell<Time>, Notify),
    /// Set when the engine has panicked, after which nothing that it says can be trusted.
    broken: Cell<bool>,
}

/// What is to be sent on one connection.
#[derive(Default)]
struct Outbox {
    messages: RefCell<Vec<ServerMessage>>,
    bytes: Cell<usize>,
    /// Set when the client has a newer connection.
    replaced: Cell<bool>,
    filled: Notify,
    emptied: Notify,
}

impl Hub {
    pub fn new(engine: Engine, clock: Clock) -> Rc<Self> {
        let timer = (Cell::new(Time::NEVER), Notify::new());
        Rc::new(Self {
            engine: RefCell::new(engine),
            outboxes: RefCell::default(),
            clock,
            timer,
            broken: Cell::new(false),
        })
    }

    pub fn stats(&self) -> Stats {
        self.engine.borrow().stats()
    }

    pub fn welcome(&self) -> Welcome {
        self.engine.borrow().welcome()
    }

    /// Admits a client, and cuts off its earlier connection.
    pub fn connect(self: &Rc<Self>, arrival: Arrival) -> Result<Port, Rejection> {
        self.drive(|engine, now| {
            let client = engine.handle_connect(now, arrival)?;
            let outbox = Rc::<Outbox>::default();
            if let Some(earlier) = self.outboxes.borrow_mut().insert(client, Rc::clone(&outbox)) {
                earlier.replaced.set(true);
                earlier.filled.notify_one();
            }
            Ok(Port { hub: Rc::clone(self), client, outbox })
        })
        .unwrap_or(Err(Rejection::Stopping))
    }

    /// Gives the engine its timeouts and its slices of background work. Ends if the engine breaks.
    pub async fn keep_time(&self) -> ServerError {
        let (armed, sooner) = &self.timer;
        while !self.broken.get() {
            armed.set(self.engine.borrow().poll_timeout());
            match self.clock.until(armed.get()) {
                wait if wait.is_zero() => tokio::task::yield_now().await,
                wait => drop(tokio::time::timeout(wait, sooner.notified()).await),
            }
            self.drive(Engine::handle_timeout);
        }
        ServerError::internal("its engine panicked; please report this")
    }

    fn drive<T>(&self, input: impl FnOnce(&mut Engine, Time) -> T) -> Option<T> {
        if self.broken.get() {
            return None;
        }
        let (armed, sooner) = &self.timer;
        let mut engine = self.engine.borrow_mut();
        // The runtime would swallow the panic with its task, and leave the others a half-changed engine.
        let Ok(result) = catch_unwind(AssertUnwindSafe(|| input(&mut engine, self.clock.now())))
        else {
            self.broken.set(true);
            sooner.notify_one();
            return None;
        };
        let outboxes = self.outboxes.borrow();
        for (client, message) in engine.poll_output() {
            // A client without a connection gets its answers when it sends its calls again.
            if let Some(outbox) = outboxes.get(&client) {
                outbox.push(message);
            }
        }
        if engine.poll_timeout() < armed.get() {
            sooner.notify_one();
        }
        Some(result)
    }
}

impl Outbox {
    fn push(&self, message: ServerMessage) {
        self.bytes.update(|bytes| bytes + message.entry_bytes() + MESSAGE_OVERHEAD);
        let mut messages = self.messages.borrow_mut();
        if messages.is_empty() {
            self.filled.notify_one();
        }
        messages.push(message);
    }
}

/// One connection's way to the engine. Dropping it disconnects.
pub struct Port {
    hub: Rc<Hub>,
    client: ClientKey,
    outbox: Rc<Outbox>,
}

impl Port {
    /// Hands over and removes all of `messages`.
    pub fn submit(&self, messages: &mut Vec<ClientMessage>) {
        if self.outbox.replaced.get() {
            return messages.clear();
        }
        self.hub.drive(|engine, now| {
            messages.drain(..).for_each(|message| engine.handle_message(now, self.client, message))
        });
    }

    /// Waits while the client is too far behind in reading.
    pub async fn room(&self) {
        while self.outbox.bytes.get() > OUTBOX_BYTES {
            self.outbox.emptied.notified().await;
        }
    }

    /// Waits for messages to send, and puts them in the empty `batch`. False if the client has a
    /// newer connection.
    pub async fn next_batch(&self, batch: &mut Vec<ServerMessage>) -> bool {
        while !self.outbox.replaced.get() {
            std::mem::swap(&mut *self.outbox.messages.borrow_mut(), batch);
            if !batch.is_empty() {
                if self.outbox.bytes.take() > OUTBOX_BYTES {
                    self.outbox.emptied.notify_one();
                }
                return true;
            }
            self.outbox.filled.notified().await;
        }
        false
    }

    /// Disconnects, and gives the messages that were still to be sent.
    pub fn close(self) -> Vec<ServerMessage> {
        let outbox = Rc::clone(&self.outbox);
        drop(self);
        outbox.messages.take()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        if !self.outbox.replaced.get() {
            self.hub.drive(|engine, now| engine.handle_disconnect(now, self.client));
            self.hub.outboxes.borrow_mut().remove(&self.client);
        }
    }
}
