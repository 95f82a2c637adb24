//! Notices a journal that makes nothing safe any more.

use std::time::Duration;

use crate::engine::Time;
use crate::journal::Position;

#[derive(Default)]
pub struct Progress {
    /// Where output waits for the journal, and since when.
    waiting: Option<(Position, Time)>,
    is_stuck: bool,
}

impl Progress {
    pub fn is_stuck(&self) -> bool {
        self.is_stuck
    }

    /// `waits_at` is what is safe, if any output waits for more.
    pub fn look(&mut self, now: Time, waits_at: Option<Position>, patience: Duration) {
        self.waiting =
            waits_at.map(|safe| self.waiting.filter(|(at, _)| *at == safe).unwrap_or((safe, now)));
        let is_stuck =
            self.waiting.is_some_and(|(_, since)| Duration::from(since.until(now)) > patience);
        match (std::mem::replace(&mut self.is_stuck, is_stuck), is_stuck) {
            (false, true) => tracing::warn!(
                "not serving: the disk has not synced for {patience:?}, and all replies wait for it"
            ),
            (true, false) => tracing::info!("the disk syncs again"),
            _ => {}
        }
    }
}
