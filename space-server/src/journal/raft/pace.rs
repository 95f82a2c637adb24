//! How fast a leader feeds Raft, as the links and disks turn out to allow.

use std::time::Duration;

/// Each piece costs each member a sync, so slow disks get larger ones.
const PIECE_BYTES: (usize, usize) = (256 << 10, 4 << 20);
const PIECE_BYTES_FOR_EACH_MILLISECOND: usize = 64 << 10;
const WINDOW_BYTES: (usize, usize) = (256 << 10, 8 << 20);
/// A round up to this size takes no time of its own.
const SMALL_BYTES: usize = 64 << 10;
const SHORTEST_GAP: Duration = Duration::from_millis(5);

pub struct Pace {
    /// What a small round takes when nothing is ahead of it.
    quickest: Duration,
    /// How much of a large transaction may be under way. More would only hold up other calls.
    pub window: usize,
}

impl Default for Pace {
    fn default() -> Self {
        Self { quickest: Duration::ZERO, window: 1 << 20 }
    }
}

impl Pace {
    /// A round of `bytes` was committed. `ahead` were under way when it began.
    pub fn note_round(&mut self, bytes: usize, ahead: usize, took: Duration) {
        if bytes + ahead <= SMALL_BYTES {
            self.quickest = took;
        } else if took > 2 * self.quickest + 4 * SHORTEST_GAP {
            self.window = (self.window - self.window / 4).max(WINDOW_BYTES.0);
        } else if bytes + ahead >= self.window / 2 {
            self.window = (self.window + bytes).min(WINDOW_BYTES.1);
        }
    }

    /// How long after one round the next may begin without waiting for it. Rounds that overlap hide
    /// a long link, but only queue at a slow disk.
    pub fn gap(&self, sync: Duration) -> Duration {
        (self.quickest / 8).max(4 * sync).max(SHORTEST_GAP)
    }
}

/// How long a round waits for more calls, which would otherwise need a slow sync of their own.
pub fn linger(sync: Duration) -> Option<Duration> {
    Some(sync / 16).filter(|linger| linger.as_millis() > 0)
}

pub fn piece_bytes(sync: Duration) -> usize {
    let bytes = PIECE_BYTES_FOR_EACH_MILLISECOND.saturating_mul(sync.as_millis() as usize);
    bytes.clamp(PIECE_BYTES.0, PIECE_BYTES.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_comes_to_fill_a_link_and_not_to_queue_at_it() {
        for (round_trip_ms, bytes_per_ms) in [(100, 12_500), (300, 12_500), (30, 60_000), (50, 600)]
        {
            let (mut pace, ms) = (Pace::default(), |count| Duration::from_millis(count as u64));
            pace.note_round(100, 0, ms(round_trip_ms));
            for _ in 0..50 {
                pace.note_round(pace.window, 0, ms(round_trip_ms + pace.window / bytes_per_ms));
            }
            let on_the_link = round_trip_ms * bytes_per_ms;
            let fitting = on_the_link * 3 / 4..=(4 * on_the_link).max(WINDOW_BYTES.0);
            assert!(fitting.contains(&pace.window), "{} for {on_the_link}", pace.window);
        }
    }
}
