//! Keeps the server's thread awake between calls that come in quick succession.
//!
//! Waking a sleeping core takes longer than a call does. A server that is not busy never polls.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// How long the thread polls after calls, provided that it would have caught them after those before.
const WINDOW: Duration = Duration::from_micros(150);
/// A client needs longer to come back, the more replies it has been sent.
const FOR_EACH_CALL: Duration = Duration::from_micros(8);
const LONGEST: Duration = Duration::from_millis(1);

pub struct BusyPoll {
    until: Cell<Instant>,
    is_spinning: Cell<bool>,
    start: Notify,
}

impl BusyPoll {
    pub fn new() -> Self {
        Self {
            until: Cell::new(Instant::now()),
            is_spinning: Cell::new(false),
            start: Notify::new(),
        }
    }

    pub fn note_calls(&self, count: usize) {
        let (now, until) = (Instant::now(), self.until.get());
        let window = FOR_EACH_CALL.saturating_mul(count as u32).clamp(WINDOW, LONGEST);
        self.until.set(until.max(now + window));
        if now < until && !self.is_spinning.replace(true) {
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
            while Instant::now() < self.until.get() {
                // The first lets the runtime poll for IO, and the second lets other threads have the core.
                tokio::task::yield_now().await;
                std::thread::yield_now();
            }
            self.is_spinning.set(false);
        }
    }
}
