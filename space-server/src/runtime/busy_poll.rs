//! Keeps the server's thread awake between calls that come in quick succession.
//!
//! Waking a sleeping core takes longer than a call does. A server that is not busy never polls.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// How long the thread polls after a call, provided that the one before came no longer ago.
const WINDOW: Duration = Duration::from_micros(150);

pub struct BusyPoll {
    last_call: Cell<Instant>,
    is_spinning: Cell<bool>,
    start: Notify,
}

impl BusyPoll {
    pub fn new() -> Self {
        Self {
            last_call: Cell::new(Instant::now()),
            is_spinning: Cell::new(false),
            start: Notify::new(),
        }
    }

    pub fn note_call(&self) {
        let now = Instant::now();
        if now - self.last_call.replace(now) < WINDOW && !self.is_spinning.replace(true) {
            self.start.notify_one();
        }
    }

    pub async fn run(&self) -> Infallible {
        // With one core, it would only keep the caller from running.
        if std::thread::available_parallelism().map_or(true, |cores| cores.get() == 1) {
            return std::future::pending().await;
        }
        loop {
            self.start.notified().await;
            while self.last_call.get().elapsed() < WINDOW {
                // The first lets the runtime poll for IO, and the second lets other threads have the core.
                tokio::task::yield_now().await;
                std::thread::yield_now();
            }
            self.is_spinning.set(false);
        }
    }
}
