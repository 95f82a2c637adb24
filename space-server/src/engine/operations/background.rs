//! The passing of time, and the work that is done a step at a time between calls.

use super::state::{Engine, Timer};
use crate::engine::cost::Budget;
use crate::engine::time::Time;

impl Engine {
    /// Does a step of each kind of work that is due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.renew_budget();
        self.sweep_expired();
        self.wake_due_entries();
        self.wake_waiters();
        self.continue_releases();
        self.continue_staging();
        self.store.catch_up_indexes();
        let budget = Budget::new(self.pace().step);
        self.store.views_mut().free_debris(budget);
        self.repeat(|this| {
            let is_behind = this.waiters.is_behind();
            this.waiters.resume_chores();
            is_behind
        });
        self.retry_deferred();
        self.repeat(Self::fire_timer);
        self.are_timers_behind = self.timers.next() <= self.now;
        self.repeat(Self::abort_one_doomed);
        self.repeat(Self::continue_a_departure);
        self.break_deadlocks();
        self.fit_memory();
    }

    /// When `handle_timeout` is next needed.
    #[inline]
    pub fn poll_timeout(&self) -> Time {
        let has_work = self.store.are_indexes_behind()
            || self.store.views().has_debris()
            || self.waiters.is_behind()
            || self.waiters.has_deferred()
            || self.waiters.turns().must_move_up()
            || self.are_locks_behind()
            || self.transactions.is_staging() && !self.is_journal_behind
            || !self.clients.departing().is_empty()
            || self.deadlocks.is_checking()
            || self.long_waits.gathering.is_some();
        if has_work {
            return self.now;
        }
        self.timers
            .next()
            .min(self.store.next_expiry())
            .min(self.store.next_due())
            .min(self.clients.next_overdue())
    }

    /// Moves the clock, and does first what fell due before the command that comes now.
    #[inline]
    pub(super) fn advance(&mut self, now: Time) {
        if now > self.now {
            self.now = now;
            if self.poll_timeout() <= now {
                self.handle_timeout(now);
            }
        }
        self.renew_budget();
    }

    /// Makes a client that has caused much work wait for as much background work, which then cannot fall behind.
    #[inline]
    pub(super) fn keep_pace(&mut self, work: usize) {
        let (budget, steps) = (Budget::new(work), work / self.pace().step);
        for _ in 0..steps {
            if budget.is_spent() || self.poll_timeout() > self.now {
                return;
            }
            self.handle_timeout(self.now);
        }
    }

    /// Does one thing after another, each with all that follows from it, for a step or until `work` has none.
    #[inline]
    pub(super) fn repeat(&mut self, mut work: impl FnMut(&mut Self) -> bool) {
        let step = Budget::new(self.pace().step);
        loop {
            self.renew_budget();
            if !work(self) {
                return;
            }
            self.wake_waiters();
            if step.is_spent() {
                return;
            }
        }
    }

    fn retry_deferred(&mut self) {
        // The oldest then gets the first chance of the room that this frees.
        if self.waiters.begin_round() {
            self.store.end_round();
        }
        self.repeat(|this| this.waiters.next_deferred().map(|id| this.resume(id)).is_some());
    }

    fn fire_timer(&mut self) -> bool {
        let Some(timer) = self.timers.pop_due(self.now) else { return false };
        match timer {
            Timer::Waiter(waiter) => self.time_out(waiter),
            Timer::Registration(serial) => self.remove_registration(serial),
            Timer::Transaction(serial) => self.time_out_transaction(serial),
            Timer::Completion(serial) => self.time_out_completion(serial),
            Timer::Deadlocks => self.begin_deadlock_check(),
        }
        true
    }
}
