//! Makes the reports that an operator asks for.

use space_core::codec::encode;
use space_core::wire::{Failure, MAX_BATCH, Reply, Span, Topic};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::Rights;
use crate::engine::cost::spend;
use crate::engine::ids::ClientKey;
use crate::engine::reports::{EntryLimits, Overview, Reporter, Stats, TokenReport, seconds};

impl Engine {
    pub fn stats(&self) -> Stats {
        Stats {
            entries: self.store.len(),
            memory_bytes: self.store.bytes(),
            waiters: self.waiters.len(),
            registrations: self.registrations.len(),
            event_backlog_bytes: self.registrations.backlog_bytes(),
            transactions: self.transactions.len(),
            clients: self.clients.len(),
        }
    }

    pub fn reporter(&self) -> Reporter<'_> {
        self.reporter_for(None)
    }

    /// One that leaves out what these rights do not let be read.
    pub fn reporter_for<'a>(&'a self, rights: Option<&'a Rights>) -> Reporter<'a> {
        Reporter {
            rights: rights.filter(|rights| !rights.reads_all()),
            now: self.now,
            store: &self.store,
            ages: &self.ages,
            clients: &self.clients,
            waiters: &self.waiters,
            transactions: &self.transactions,
            completions: &self.completions,
        }
    }

    /// Only the driver knows when a reply leaves, so it tells the engine.
    pub fn note_latency(&mut self, latency: Span, replies: u64) {
        self.latency.add(latency, replies);
    }

    pub(super) fn report(&self, client: ClientKey, topic: &Topic) -> CallResult {
        let (reporter, mut report) = (self.reporter_for(self.rights_of(client)?), Vec::new());
        match topic {
            Topic::Overview => encode(&self.overview(), &mut report),
            Topic::Tokens => {
                let tokens: Vec<_> = self.credentials.named().iter().map(TokenReport::of).collect();
                encode(&tokens, &mut report)
            }
            Topic::Limits => encode(&EntryLimits::of(&self.limits), &mut report),
            Topic::Types => encode(&reporter.types(), &mut report),
            Topic::Waits => encode(&reporter.waits(), &mut report),
            Topic::Transactions => encode(&reporter.transaction_tree(), &mut report),
            Topic::Transaction(short) => encode(&reporter.find_transaction(short), &mut report),
        }
        .map_err(|cause| Failure::Invalid(cause.to_string()))?;
        spend(report.len() / 4);
        Ok(Step::Answer(Reply::Report(report)))
    }

    pub fn overview(&self) -> Overview {
        let stats = self.stats();
        Overview {
            space: self.run.space.to_string(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: seconds(self.started.until(self.now)),
            entries: stats.entries,
            memory_bytes: stats.memory_bytes,
            memory_limit_bytes: self.limits.memory_bytes,
            clients: stats.clients,
            waiters: stats.waiters,
            registrations: stats.registrations,
            event_backlog_bytes: stats.event_backlog_bytes,
            transactions: stats.transactions,
            in_doubt: self.reporter().doubts().count(),
            addresses: self.addresses.clone(),
            copy_of: self.copy_of.clone(),
            totals: self.totals.clone(),
            latency: self.latency.clone(),
        }
    }

    /// The oldest transactions in doubt.
    pub(super) fn list_in_doubt(&mut self) -> CallResult {
        let mut all: Vec<_> = self.reporter().doubts().collect();
        all.sort_unstable_by_key(|doubt| (std::cmp::Reverse(doubt.age), doubt.id.level()));
        all.truncate(MAX_BATCH);
        Ok(Step::Answer(Reply::InDoubt(all)))
    }
}
