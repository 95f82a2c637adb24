//! What an operator is told. Reports cross the wire in the field encoding, so they can gain fields.

mod types;
mod waits;

use serde::{Deserialize, Serialize};
use space_core::__private::{Failure, Reply, Serial, Span, Topic, encode};

use super::Engine;
use super::calls::{Outcome, Step};
use super::time::Time;
use super::totals::{Latency, Totals};
pub use types::{FieldReport, TypeReport};
pub use waits::{TransactionReport, WaitReport};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overview {
    pub space: String,
    pub version: String,
    pub uptime_seconds: f64,
    pub entries: usize,
    pub memory_bytes: usize,
    pub memory_limit_bytes: usize,
    pub clients: usize,
    pub waiters: usize,
    pub registrations: usize,
    pub event_backlog_bytes: usize,
    pub transactions: usize,
    pub in_doubt: usize,
    /// The addresses of a cluster's members.
    pub addresses: Vec<String>,
    pub totals: Totals,
    pub latency: Latency,
}

/// The oldest of something.
#[derive(Debug, Serialize, Deserialize)]
pub struct Oldest<T> {
    pub items: Vec<T>,
    pub left_out: usize,
}

impl<T> Oldest<T> {
    #[cfg(feature = "dashboard")]
    pub fn truncate(&mut self, most: usize) {
        self.left_out += self.items.len().saturating_sub(most);
        self.items.truncate(most);
    }
}

fn seconds(span: Span) -> f64 {
    (span.0 / 1_000_000) as f64 / 1e3
}

/// Keeps the `most` least, in order, and gives how many others there were.
fn keep_least<T: Ord>(all: &mut Vec<T>, most: usize) -> usize {
    let left_out = all.len().saturating_sub(most);
    if left_out > 0 {
        all.select_nth_unstable(most);
        all.truncate(most);
    }
    all.sort_unstable();
    left_out
}

impl Engine {
    pub(super) fn report(&mut self, topic: &Topic) -> Outcome {
        let mut report = Vec::new();
        match topic {
            Topic::Overview => encode(&self.overview(), &mut report),
            Topic::Types => encode(&self.types(), &mut report),
            Topic::Waits => encode(&self.waits(), &mut report),
            Topic::Transactions => encode(&self.transaction_tree(), &mut report),
            Topic::Transaction(short) => encode(&self.find_transaction(short), &mut report),
        }
        .map_err(|cause| Failure::Invalid(cause.to_string()))?;
        Ok(Step::Answer(Reply::Report(report)))
    }

    pub fn overview(&self) -> Overview {
        let stats = self.stats();
        Overview {
            space: self.run.space.to_string(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: self.seconds_since(self.started),
            entries: stats.entries,
            memory_bytes: stats.memory_bytes,
            memory_limit_bytes: self.limits.memory_bytes,
            clients: stats.clients,
            waiters: stats.waiters,
            registrations: stats.registrations,
            event_backlog_bytes: stats.event_backlog_bytes,
            transactions: stats.transactions,
            in_doubt: self.doubts().count(),
            addresses: self.addresses.clone(),
            totals: self.totals.clone(),
            latency: self.latency.clone(),
        }
    }

    pub(super) fn age_of(&self, serial: Serial) -> Span {
        self.ages.time_of(serial).min(self.now).until(self.now)
    }

    fn seconds_since(&self, time: Time) -> f64 {
        seconds(time.until(self.now))
    }
}
