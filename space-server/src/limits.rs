//! Every bound on what clients can make the server hold.

use std::time::Duration;

use space_core::codec::MAX_DEPTH;
use space_core::ids::MAX_TRANSACTION_DEPTH;
use space_core::shape::MAX_NAMES;
use space_core::wire::{MAX_ENTRY_BYTES, MAX_PARTICIPANTS};
use sysinfo::{MemoryRefreshKind, ProcessRefreshKind, ProcessesToUpdate, System};

use crate::error::ServerError;

/// The server's limits. A call that would pass one fails with `Error::Limit`, which names it,
/// unless its field says what happens instead.
///
/// ```
/// let mut limits = space_server::Limits::default();
/// limits.entry_bytes = 1 << 20;
/// let builder = space_server::Server::builder().limits(limits);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The encoded values of one entry. 16 MiB by default, and at most 1 GiB.
    pub entry_bytes: usize,
    /// The encoded values of one template. 1 MiB by default, and at most 16 MiB.
    pub template_bytes: usize,
    /// The fields of one entry. 256 by default, and at most 4,096.
    pub fields: usize,
    /// The nesting of one field's value. 64 by default, and at most 128.
    pub value_depth: usize,
    /// The types that have entries, counting each version of one. 10,000 by default.
    pub types: usize,
    /// Memory for entries. By default, half of what the machine or the cgroup has.
    ///
    /// At the limit, writes are refused unless their transaction has freed as much, while takes,
    /// commits and aborts go on. Everything else that clients make the server hold gets a share
    /// beside it, so that from 64 MiB on the process grows by no more than twice this.
    pub memory_bytes: usize,
    /// Connected clients. 10,000 by default. As many again are remembered while they reconnect.
    ///
    /// It is lowered to four for each MiB of `memory_bytes`, but not below 512.
    pub connections: usize,
    /// One client's calls that wait. 100,000 by default.
    pub blocked_calls: usize,
    /// One client's calls that wait or are not yet acknowledged. 1,000,000 by default.
    pub open_calls: usize,
    /// One client's registrations and match sets. 100,000 by default.
    pub registrations: usize,
    /// One registration's undelivered events; older ones are then missed. 32 MiB by default.
    pub event_backlog_bytes: usize,
    /// Open transactions, with nested ones and those whose outcome is unconfirmed. 100,000 by default.
    pub transactions: usize,
    /// Levels of transactions, counting the top one. 64 by default, and at most 1,024.
    pub transaction_depth: usize,
    /// The other spaces and resources in one transaction. 4,096 by default, and at most.
    pub participants: usize,
    /// Ended transactions whose outcome is remembered. 100,000 by default.
    pub outcomes: usize,
    /// Indexes on one type or trait. 64 by default. Past it, an idle one goes, or the lookup scans.
    pub indexes_per_type: usize,
    /// Indexes in all, in the same way. 30,000 by default.
    pub indexes: usize,
    /// Exports, backups and whole listings that are under way. 16 by default.
    pub views: usize,
    /// The longest lease that is granted. By default there is no cap.
    pub lease: Duration,
    /// The longest that a client can ask to be remembered while it reconnects. 10 min by default.
    pub retry_window: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        static MEMORY: std::sync::LazyLock<usize> = std::sync::LazyLock::new(available_memory);
        Self {
            entry_bytes: 16 << 20,
            template_bytes: 1 << 20,
            fields: 256,
            value_depth: 64,
            types: 10_000,
            memory_bytes: *MEMORY / 2,
            connections: 10_000,
            blocked_calls: 100_000,
            open_calls: 1_000_000,
            registrations: 100_000,
            event_backlog_bytes: 32 << 20,
            transactions: 100_000,
            transaction_depth: 64,
            participants: MAX_PARTICIPANTS,
            outcomes: 100_000,
            indexes_per_type: 64,
            indexes: 30_000,
            views: 16,
            lease: Duration::MAX,
            retry_window: Duration::from_secs(600),
        }
    }
}

impl Limits {
    /// Each limit that is a number, with its name and the most that it can be.
    pub(crate) fn numbers(&mut self) -> [(&'static str, &mut usize, usize); 18] {
        const ANY: usize = usize::MAX;
        [
            ("entry_bytes", &mut self.entry_bytes, MAX_ENTRY_BYTES),
            ("template_bytes", &mut self.template_bytes, 16 << 20),
            ("fields", &mut self.fields, MAX_NAMES),
            ("value_depth", &mut self.value_depth, MAX_DEPTH),
            ("types", &mut self.types, ANY),
            ("memory_bytes", &mut self.memory_bytes, ANY),
            ("connections", &mut self.connections, ANY),
            ("blocked_calls", &mut self.blocked_calls, ANY),
            ("open_calls", &mut self.open_calls, ANY),
            ("registrations", &mut self.registrations, ANY),
            ("event_backlog_bytes", &mut self.event_backlog_bytes, ANY),
            ("transactions", &mut self.transactions, ANY),
            ("transaction_depth", &mut self.transaction_depth, MAX_TRANSACTION_DEPTH),
            ("participants", &mut self.participants, MAX_PARTICIPANTS),
            ("outcomes", &mut self.outcomes, ANY),
            ("indexes_per_type", &mut self.indexes_per_type, ANY),
            ("indexes", &mut self.indexes, ANY),
            ("views", &mut self.views, ANY),
        ]
    }

    pub(crate) fn check(mut self) -> Result<Self, ServerError> {
        let zero = |name| ServerError::Config(format!("the limit `{name}` must be more than zero"));
        for (name, value, most) in self.numbers() {
            if *value == 0 {
                return Err(zero(name));
            } else if *value > most {
                return Err(ServerError::Config(format!(
                    "the limit `{name}` can be at most {most}"
                )));
            }
        }
        if self.lease.is_zero() { Err(zero("lease")) } else { Ok(self) }
    }
}

fn available_memory() -> usize {
    /// For a platform that does not tell.
    const ASSUMED: usize = 2 << 30;

    let Ok(mut system) = System::new() else { return ASSUMED };
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    let own_cgroup = sysinfo::get_current_pid().ok().and_then(|pid| {
        system.refresh_processes_specifics(
            ProcessesToUpdate::Some(&[pid]),
            false,
            ProcessRefreshKind::nothing(),
        );
        system.process(pid)?.cgroup_limits()
    });
    let cgroups =
        own_cgroup.into_iter().chain(system.cgroup_limits()).map(|cgroup| cgroup.total_memory);
    let least = cgroups.chain([system.total_memory()]).filter(|bytes| *bytes > 0).min();
    least.map_or(ASSUMED, |bytes| bytes.try_into().unwrap_or(usize::MAX))
}
