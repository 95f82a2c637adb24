//! Looks for transactions that wait for each other's locks, and aborts one of them (TX.3.5).

use std::collections::BTreeSet;
use std::time::Duration;

use space_core::ids::Serial;
use space_core::{AbortCause, TransactionError};

use super::state::{Engine, Timer};
use crate::engine::ids::WaiterId;
use crate::engine::waiting::WaitGraph;

/// How old each wait in a cycle must be. A younger one may still end by a timeout or a new entry.
const PATIENCE: Duration = Duration::from_secs(5);

const CHECK_EVERY: Duration = Duration::from_millis(500);

impl Engine {
    pub(super) fn watch_for_deadlock(&mut self, waiter: WaiterId) {
        self.suspects.add(waiter);
        self.schedule_deadlock_check();
    }

    fn schedule_deadlock_check(&mut self) {
        if self.suspects.needs_check() {
            self.timers.add(self.now.after(CHECK_EVERY), Timer::Deadlocks);
        }
    }

    pub(super) fn break_deadlocks(&mut self) {
        let mut graph = self.graph();
        while let Some(cycle) = graph.find_cycle(&self.suspects) {
            self.break_cycle(cycle);
            // A freed lock can end other waits, and with them other cycles.
            self.wake_waiters();
        }
        self.suspects.note_checked();
        self.schedule_deadlock_check();
    }

    fn graph(&mut self) -> WaitGraph {
        let (mut graph, mut searched) = (WaitGraph::default(), BTreeSet::new());
        let waiters = self.suspects.iter().map(|id| &self.waiters[id]);
        let patient = waiters.take_while(|waiter| waiter.call.arrived.after(PATIENCE) <= self.now);
        for (waiter, &watch) in
            patient.flat_map(|waiter| waiter.watches.iter().map(move |watch| (waiter, watch)))
        {
            let (Some(under), want) = (&waiter.under, waiter.call.want()) else { continue };
            let root = &self.transactions[under.root()];
            if root.entries.is_empty() && root.children.is_empty() {
                // It holds nothing that another could wait for, as with an idle worker.
                continue;
            }
            graph.add_wait(waiter.call.id, under, watch, want);
            if searched.insert((watch, want))
                && let Ok(matches) = self.store.matches(self.waiters.template(watch), self.now)
            {
                matches.locked().for_each(|locks| graph.add_locks(watch, want, locks));
            }
        }
        graph
    }

    fn break_cycle(&mut self, mut cycle: Vec<Serial>) {
        let youngest = (0..cycle.len())
            .max_by_key(|position| (self.transactions[cycle[*position]].since, cycle[*position]))
            .unwrap_or(0);
        cycle.rotate_left(youngest);
        let error = TransactionError::deadlock(
            cycle.iter().map(|serial| self.transactions[*serial].id.clone()).collect(),
        );
        let mut doomed = vec![cycle[0]];
        while let Some(serial) = doomed.pop() {
            let transaction = &self.transactions[serial];
            doomed.extend(&transaction.children);
            if transaction.is_active() {
                for waiter in transaction.waiters.clone() {
                    self.fail_waiter(waiter, error.clone().into());
                }
            }
        }
        self.abort(cycle[0], AbortCause::Deadlock);
    }
}
