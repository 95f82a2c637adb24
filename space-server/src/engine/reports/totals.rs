//! What an engine has done since it started.

use serde::{Deserialize, Serialize};
use space_core::wire::Span;

/// The upper bound of the first latency bucket, in nanoseconds. Each next one is twice as high.
const FIRST_BUCKET: u64 = 25_000;
const BUCKETS: usize = 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub calls: u64,
    pub failed: u64,
    pub written: u64,
    pub read: u64,
    pub taken: u64,
    pub expired: u64,
    pub committed: u64,
    pub aborted: u64,
    pub dead_letters: u64,
}

/// From when the engine takes up a call, or ends its wait, until the reply may leave.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Latency {
    /// Each bucket's upper bound in seconds, and its own count. The last has no bound.
    pub buckets: Vec<(Option<f64>, u64)>,
    pub sum_seconds: f64,
}

impl Default for Latency {
    fn default() -> Self {
        let bound = |bucket| (bucket + 1 < BUCKETS).then(|| (FIRST_BUCKET << bucket) as f64 / 1e9);
        Self { buckets: (0..BUCKETS).map(|bucket| (bound(bucket), 0)).collect(), sum_seconds: 0.0 }
    }
}

impl Latency {
    pub fn add(&mut self, Span(nanos): Span, replies: u64) {
        let bucket = u64::BITS - (nanos.saturating_sub(1) / FIRST_BUCKET).leading_zeros();
        self.buckets[(bucket as usize).min(BUCKETS - 1)].1 += replies;
        self.sum_seconds += nanos as f64 / 1e9 * replies as f64;
    }
}
