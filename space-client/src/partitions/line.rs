//! Lets calls that have had to wait for a rule go on in the order in which they came.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

/// A call that holds up others for this long loses its place. Its future may not be polled any more,
/// or it may wait for a partition that is down.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(crate) struct Line {
    waiting: Mutex<Waiting>,
    is_occupied: AtomicBool,
}

#[derive(Debug, Default)]
struct Waiting {
    next: u64,
    turns: BTreeMap<u64, Arc<Notify>>,
}

/// The call must be sent without an `await` after this is dropped.
pub(crate) struct Place<'a> {
    line: &'a Line,
    number: u64,
    turn: Arc<Notify>,
}

impl Line {
    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn is_occupied(&self) -> bool {
        self.is_occupied.load(SeqCst)
    }

    pub fn join(&self) -> Place<'_> {
        let (mut waiting, turn) = (self.waiting(), Arc::<Notify>::default());
        let number = waiting.next;
        waiting.next += 1;
        waiting.turns.insert(number, Arc::clone(&turn));
        self.is_occupied.store(true, SeqCst);
        Place { line: self, number, turn }
    }

    fn first(&self) -> Option<u64> {
        self.waiting().turns.keys().next().copied()
    }

    fn remove(&self, number: u64) {
        let turns = &mut self.waiting().turns;
        turns.remove(&number);
        turns.values().take(1).for_each(|turn| turn.notify_one());
        self.is_occupied.store(!turns.is_empty(), SeqCst);
    }
}

impl Place<'_> {
    /// Dropping the future keeps the place.
    pub async fn reach_the_front(&self) {
        while let Some(first) = self.line.first().filter(|first| *first < self.number) {
            if timeout(PATIENCE, self.turn.notified()).await.is_err() {
                self.line.remove(first);
            }
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.line.remove(self.number);
    }
}
