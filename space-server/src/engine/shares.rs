//! How `memory_bytes` is shared out, so that the process stays within twice that.

use crate::limits::Limits;

const MIB: usize = 1 << 20;
/// About what a quiet connection takes.
pub const CONNECTION_BYTES: usize = 64 << 10;

/// Each is in bytes. The least sizes keep a tiny limit from refusing all work.
#[derive(Clone, Copy, Debug)]
pub struct Shares {
    pub entries: usize,
    /// How far past that the transactions that will free as much may go.
    pub overdraft: usize,
    /// For waiting calls and registrations. Undelivered events and views may each use as much.
    pub waiting: usize,
    /// For transactions, read locks and receipts. What they use beyond it counts as entries.
    pub work: usize,
    /// For all of those together. Events and views give way to the others.
    pub side: usize,
    /// For each of: large calls that are arriving, replies that are leaving, and QUIC's windows.
    pub buffers: usize,
    /// Indexes get what all else leaves of this.
    pub ceiling: usize,
    /// How far past that orders and groups may go.
    pub lineups: usize,
    pub connections: usize,
}

impl Shares {
    pub fn of(limits: &Limits) -> Self {
        let limit = limits.memory_bytes;
        let waiting = (limit / 4).max(32 * MIB);
        Self {
            entries: limit,
            overdraft: (limit / 2).max(16 * MIB),
            waiting,
            work: (limit / 4).max(16 * MIB),
            side: (limit / 2).max(32 * MIB),
            buffers: (limit / 8).max(8 * MIB),
            ceiling: limit.saturating_add(limit / 2),
            lineups: limit / 2,
            connections: limits.connections.min(waiting / CONNECTION_BYTES),
        }
    }
}
