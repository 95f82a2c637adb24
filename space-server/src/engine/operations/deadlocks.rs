//! Looks for transactions that wait for each other's locks, and aborts one of them (TX.3.5).

use std::time::Duration;

use space_core::ids::Serial;
use space_core::{AbortCause, TransactionError, TransactionId};

use super::state::{Engine, Timer};
use crate::engine::ids::WaiterId;
use crate::engine::waiting::Scene;

/// How old each wait in a cycle must be. A younger one may still end by a timeout or a new entry.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

/// How many calls under the victim are told which transactions were in the cycle.
const TOLD: usize = 1024;
const CHECK_EVERY: Duration = Duration::from_millis(500);

impl Engine {
    pub(super) fn watch_for_deadlock(&mut self, waiter: WaiterId) {
        self.deadlocks.add_suspect(waiter);
        self.schedule_deadlock_check();
    }

    fn schedule_deadlock_check(&mut self) {
        if self.deadlocks.needs_check() {
            self.timers.add(self.now.after(CHECK_EVERY), Timer::Deadlocks);
        }
    }

    pub(super) fn begin_deadlock_check(&mut self) {
        self.deadlocks.begin_check(self.now.before(PATIENCE.into()));
        self.begin_gathering_long_waits();
    }

    pub(super) fn break_deadlocks(&mut self) {
        self.repeat(Self::gather_long_waits);
        if self.deadlocks.is_checking() {
            self.repeat(|this| {
                let scene = Scene {
                    waiters: &this.waiters,
                    store: &this.store,
                    holders: &this.transactions,
                    now: this.now,
                };
                this.deadlocks
                    .find_cycle(&scene, this.budget)
                    .map(|cycle| this.break_cycle(cycle))
                    .is_some()
            });
            self.schedule_deadlock_check();
        }
    }

    fn break_cycle(&mut self, mut cycle: Vec<Serial>) {
        let youngest = (0..cycle.len())
            .max_by_key(|position| (self.transactions[cycle[*position]].since, cycle[*position]))
            .unwrap_or(0);
        cycle.rotate_left(youngest);
        let ids = cycle.iter().map(|serial| self.transactions[*serial].id.clone()).collect();
        self.abort_for_deadlock(cycle[0], ids);
    }

    pub(super) fn abort_for_deadlock(&mut self, victim: Serial, cycle: Vec<TransactionId>) {
        let error = TransactionError::deadlock(cycle);
        let (mut doomed, mut told) = (vec![victim], 0);
        while let Some(serial) = doomed.pop().filter(|_| told < TOLD) {
            let transaction = &self.transactions[serial];
            doomed.extend(&transaction.children);
            if transaction.is_active() {
                // Any more learn of it as of any abort.
                for waiter in transaction.waiters.iter().copied().take(TOLD).collect::<Vec<_>>() {
                    self.fail_waiter(waiter, error.clone().into());
                    told += 1;
                }
            }
        }
        self.abort(victim, AbortCause::Deadlock);
    }
}
