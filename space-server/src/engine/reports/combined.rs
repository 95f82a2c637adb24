//! Makes one report of those of all partitions.

use std::collections::BTreeMap;

use super::overview::Overview;
use super::reporter::Oldest;
use super::types::TypeReport;
use crate::engine::store::Kind;

pub trait Combined {
    /// `self` is that of an earlier partition.
    fn and(self, other: Self) -> Self;
}

impl<T> Combined for Option<T> {
    fn and(self, other: Self) -> Self {
        self.or(other)
    }
}

/// Each partition's follow the last one's.
impl<T> Combined for Oldest<T> {
    fn and(mut self, other: Self) -> Self {
        self.items.extend(other.items);
        Self { left_out: self.left_out + other.left_out, ..self }
    }
}

impl Combined for Overview {
    fn and(mut self, other: Self) -> Self {
        self.uptime_seconds = self.uptime_seconds.min(other.uptime_seconds);
        self.entries += other.entries;
        self.memory_bytes += other.memory_bytes;
        self.memory_limit_bytes = self.memory_limit_bytes.saturating_add(other.memory_limit_bytes);
        self.clients += other.clients;
        self.waiters += other.waiters;
        self.registrations += other.registrations;
        self.event_backlog_bytes += other.event_backlog_bytes;
        self.transactions += other.transactions;
        self.in_doubt += other.in_doubt;
        let (sum, more) = (&mut self.totals, other.totals);
        sum.calls += more.calls;
        sum.failed += more.failed;
        sum.written += more.written;
        sum.read += more.read;
        sum.taken += more.taken;
        sum.expired += more.expired;
        sum.committed += more.committed;
        sum.aborted += more.aborted;
        sum.dead_letters += more.dead_letters;
        self.latency.sum_seconds += other.latency.sum_seconds;
        self.latency
            .buckets
            .iter_mut()
            .zip(other.latency.buckets)
            .for_each(|(sum, more)| sum.1 += more.1);
        self
    }
}

impl Combined for Vec<TypeReport> {
    fn and(self, other: Self) -> Self {
        let mut by_name: BTreeMap<_, _> =
            self.into_iter().map(|known| (known.name.clone(), known)).collect();
        for report in other {
            let combined = match by_name.remove(&report.name) {
                Some(known) => known.and(report),
                None => report,
            };
            by_name.insert(combined.name.clone(), combined);
        }
        by_name.into_values().collect()
    }
}

impl Combined for TypeReport {
    fn and(mut self, other: Self) -> Self {
        self.entries += other.entries;
        self.oldest_seconds =
            self.oldest_seconds.into_iter().chain(other.oldest_seconds).reduce(f64::max);
        self.tags.extend(other.tags);
        let positions: BTreeMap<_, _> =
            self.fields.iter().map(|field| field.name.clone()).zip(0..).collect();
        for field in other.fields {
            match positions.get(&field.name).map(|position: &usize| &mut self.fields[*position]) {
                None => self.fields.push(field),
                Some(known) if known.kind == Kind::Unknown => known.kind = field.kind,
                Some(_) => {}
            }
        }
        for (path, kind) in other.within {
            self.within.entry(path).or_insert(kind);
        }
        if let Some(states) = other.states {
            self.states.get_or_insert_default().add(states);
        }
        self.schedules.extend(other.schedules);
        self
    }
}
