//! The size of a space, and what it has done.

use serde::{Deserialize, Serialize};

use super::totals::{Latency, Totals};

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
    /// Those of the cluster that this space is a copy of.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub copy_of: Vec<String>,
    pub totals: Totals,
    pub latency: Latency,
}

/// How much a space holds at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Entries, with those that are locked, delayed or uncommitted.
    pub entries: usize,
    /// What the entries count as toward the `memory_bytes` limit.
    pub memory_bytes: usize,
    /// Calls that wait, with one for each listener that waits for events.
    pub waiters: usize,
    /// Registrations for events.
    pub registrations: usize,
    /// What the undelivered events count as toward their limit.
    pub event_backlog_bytes: usize,
    /// Open transactions, with the nested ones and those of other managers.
    pub transactions: usize,
    /// Clients that are connected, or are remembered while they reconnect.
    pub clients: usize,
}

impl Stats {
    pub(crate) fn add(&mut self, other: Self) {
        self.entries += other.entries;
        self.memory_bytes += other.memory_bytes;
        self.waiters += other.waiters;
        self.registrations += other.registrations;
        self.event_backlog_bytes += other.event_backlog_bytes;
        self.transactions += other.transactions;
        self.clients += other.clients;
    }
}
