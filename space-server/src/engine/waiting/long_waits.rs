//! Which transactions have long waited for which, in all partitions, and the search for a cycle among them.

use std::collections::{BTreeMap, BTreeSet};

use space_core::TransactionId;
use space_core::ids::Level;
use space_core::routing::PartitionIndex;
use space_core::wire::LongWait;

use crate::engine::cost::spend;
use crate::engine::ids::WaiterId;
use crate::engine::time::Time;

#[derive(Debug, Default)]
pub struct LongWaits {
    /// This partition's own, as far as they have been gathered, and the waiter to go on with.
    pub gathering: Option<(Vec<LongWait>, WaiterId)>,
    /// At home: the latest from each partition.
    reports: BTreeMap<PartitionIndex, Report>,
}

#[derive(Debug)]
struct Report {
    came: Time,
    waits: Vec<LongWait>,
    /// Those that were in the report before it too, and so have lasted from then until it was made.
    lasting: BTreeSet<(Level, Level)>,
}

/// A wait, and the partition in which it is.
type Edge<'a> = (&'a LongWait, PartitionIndex);

fn ends(wait: &LongWait) -> (Level, Level) {
    (wait.blocked.level(), wait.holder.level())
}

impl LongWaits {
    /// Reports from before `oldest` are forgotten.
    pub fn note(
        &mut self,
        partition: PartitionIndex,
        waits: Vec<LongWait>,
        now: Time,
        oldest: Time,
    ) {
        spend(4 * waits.len() + self.reports.len());
        self.reports.retain(|_, report| report.came >= oldest);
        let earlier: BTreeSet<_> = self
            .reports
            .get(&partition)
            .into_iter()
            .flat_map(|report| &report.waits)
            .map(ends)
            .collect();
        let lasting = waits.iter().map(ends).filter(|wait| earlier.contains(wait)).collect();
        self.reports.insert(partition, Report { came: now, waits, lasting });
    }

    /// A cycle of waits that have each been seen twice, and are not all in one partition. Each waits for
    /// the next. The first is the youngest that `may_abort`, and its waits are forgotten.
    pub fn take_cycle(
        &mut self,
        may_abort: impl Fn(&TransactionId) -> bool,
    ) -> Option<Vec<TransactionId>> {
        let mut cycle = self.find_cycle()?;
        let candidates = (0..cycle.len()).filter(|position| may_abort(&cycle[*position].blocked));
        let youngest = candidates.min_by_key(|position| cycle[*position].age);
        cycle.rotate_left(youngest.unwrap_or(0));
        let victim = cycle[0].blocked.level();
        self.reports
            .values_mut()
            .for_each(|report| report.lasting.retain(|(blocked, _)| *blocked != victim));
        youngest.map(|_| cycle.into_iter().map(|wait| wait.blocked).collect())
    }

    fn find_cycle(&self) -> Option<Vec<LongWait>> {
        let mut unwalked: BTreeMap<Level, Vec<Edge<'_>>> = BTreeMap::new();
        for (partition, report) in &self.reports {
            spend(4 * report.waits.len());
            for wait in report.waits.iter().filter(|wait| report.lasting.contains(&ends(wait))) {
                unwalked.entry(wait.blocked.level()).or_default().push((wait, *partition));
            }
        }
        let (mut trail, mut on_trail) = (Vec::<Edge<'_>>::new(), BTreeMap::new());
        loop {
            let at = match trail.last() {
                Some((wait, _)) => wait.holder.level(),
                None => *unwalked.keys().next()?,
            };
            let Some(edge) = unwalked.get_mut(&at).and_then(Vec::pop) else {
                unwalked.remove(&at);
                on_trail.remove(&at);
                trail.pop();
                continue;
            };
            on_trail.insert(at, trail.len());
            trail.push(edge);
            if let Some(&start) = on_trail.get(&edge.0.holder.level()) {
                // A partition breaks its own cycles, and might choose another victim.
                if trail[start..].iter().any(|(_, partition)| *partition != edge.1) {
                    return Some(trail[start..].iter().map(|(wait, _)| (*wait).clone()).collect());
                }
                trail.pop();
            }
        }
    }
}
