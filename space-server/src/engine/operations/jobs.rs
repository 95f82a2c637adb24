//! Entries that are out of sight until they are due, and jobs: their attempts, back-off and end.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use space_core::ids::Serial;
use space_core::wire::{CallOption, Failure, MAX_BLAME_BYTES, Reply, Retries, Span};
use space_core::{DeadLetter, Entry, Removal, Writable};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::cost::Budget;
use crate::engine::events::Moment;
use crate::engine::ids::ClientKey;
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::store::{Lineage, Locks, Slot, Suspicion};
use crate::engine::time::Time;
use crate::engine::transactions::{FailureKind, JobFailure, Shortage};
use crate::engine::waiting::Call;

/// Back-off doubles up to this, unless it starts longer.
const LONGEST_BACKOFF: Duration = Duration::from_secs(600);

/// The least back-off of a job that waits for room.
const WAIT_FOR_ROOM: Duration = Duration::from_millis(100);

/// How soon a job is offered again that must not run beside another suspect.
const WAIT_TO_RUN_APART: Duration = Duration::from_millis(200);

impl Engine {
    /// Brings a slice of the entries that are due into sight.
    pub(super) fn wake_due_entries(&mut self) {
        let step = Budget::new(2 * self.pace().step);
        for (due, (serial, slot)) in self.store.due(self.now) {
            // Its writer's commit comes first, and wakes it if it was due by then. Its taker's removes it.
            let record = self.store.record(slot);
            let holders =
                record.locks().into_iter().flat_map(|locks| [&locks.writer, &locks.taker]);
            if holders
                .flatten()
                .any(|holder| self.transactions.releases().get(holder.own()).is_some())
            {
                continue;
            }
            let has_lasted = record.deadline > due;
            let mut was_announced = false;
            self.cause = Some(Moment::of_delay(due, serial));
            if self.relock(slot, |locks| {
                (locks.due, was_announced) = (None, std::mem::take(&mut locks.was_announced))
            }) {
                self.store_marks(slot);
                // A job that has been backing off was announced before.
                if self.store.marks(slot).attempts == 0 && !was_announced && has_lasted {
                    let writer =
                        self.store.record(slot).locks().and_then(|locks| locks.writer.clone());
                    self.announce(slot, writer.as_ref());
                }
            }
            self.announce_transitions();
            self.cause = None;
            if step.is_spent() {
                return;
            }
        }
    }

    pub(super) fn store_marks(&mut self, slot: Slot) {
        let record = self.store.record(slot);
        if record.is_stored() {
            self.recorder.record(Urgency::BeforeReplies, || {
                Effect::Marked(record.serial, self.store.marks(slot))
            });
        }
    }

    /// An attempt is stored before the job is sent, since the job may kill whoever gets it.
    pub(super) fn change_attempts(&mut self, slot: Slot, change: i32) {
        self.store
            .set_attempts(slot, self.store.marks(slot).attempts.saturating_add_signed(change));
        self.store_marks(slot);
    }

    pub(super) fn blame(
        &mut self,
        call: &Call,
        error: &str,
        is_final: bool,
        under: Option<&Lineage>,
    ) -> CallResult {
        let Some(under) = under.filter(|_| error.len() <= MAX_BLAME_BYTES) else {
            return Err(Failure::Invalid(format!(
                "a blame needs a transaction, and at most {MAX_BLAME_BYTES} bytes of text"
            )));
        };
        let snooze = call.options.iter().find_map(|option| match option {
            CallOption::Snooze(delay) => Some(FailureKind::Snoozed(*delay)),
            _ => None,
        });
        let kind =
            if is_final { FailureKind::Final } else { snooze.unwrap_or(FailureKind::Passing) };
        self.transactions
            .set_job_failure(under.own(), JobFailure { error: error.to_owned(), kind });
        if call.has(CallOption::LackedRoom) {
            self.transactions.note_shortage(under.root(), Shortage::Passing);
        }
        Ok(Step::Answer(Reply::Done))
    }

    /// Ends an aborted attempt, with a back-off or a dead letter. One that is snoozed or `lacked_room` does not count.
    pub(super) fn fail_job(
        &mut self,
        slot: Slot,
        taker: &Lineage,
        retries: Retries,
        failure: &JobFailure,
        lacked_room: bool,
    ) {
        let (serial, attempts) = (self.store.record(slot).serial, self.store.marks(slot).attempts);
        let excuse = match failure.kind {
            FailureKind::Snoozed(delay) => Some(delay),
            FailureKind::Passing | FailureKind::Silent if lacked_room => {
                let first = retries.backoff.max(WAIT_FOR_ROOM.into());
                Some(backoff(first, attempts.saturating_sub(1), serial))
            }
            _ => None,
        };
        self.store.set_suspicion(
            slot,
            (failure.kind == FailureKind::Silent).then_some(Suspicion::WorkerDied),
        );
        if excuse.is_some() {
            self.change_attempts(slot, -1);
        } else if (failure.kind == FailureKind::Final || attempts >= retries.max_attempts)
            && self.has_room_for_dead_letter()
            && self.make_dead_letter(slot, &failure.error)
        {
            return;
        }
        let delay = excuse.unwrap_or_else(|| backoff(retries.backoff, attempts, serial));
        self.back_off(slot, delay, |locks| locks.pass_on(taker, None));
    }

    /// A client runs only one job at a time that may have killed its last worker, so that the guilty one
    /// does not take the others along again. True if this one has been put off for that reason.
    pub(super) fn put_off_if_suspect(&mut self, key: ClientKey, slot: Slot) -> bool {
        let (job, client) = (self.store.record(slot).serial, &self.clients[key]);
        match self.store.jobs().suspicion(job) {
            Some(Suspicion::WorkerDied) => {}
            Some(Suspicion::ServerDied) if client.is_in_process() => {}
            _ => return false,
        }
        let other = client
            .suspect
            .and_then(|other| self.store.record(self.store.find_serial(other)?).locks());
        if other.is_some_and(|locks| locks.hold.is_some() || locks.retries.is_some()) {
            self.back_off(slot, backoff(WAIT_TO_RUN_APART.into(), 1, job), |_| {});
            #[cfg(test)]
            if let Some(due) = self.store.record(slot).due() {
                self.note(super::state::Note::PutOff(self.store.entry(slot), due));
            }
            return true;
        }
        self.clients.note_suspect(key, job);
        false
    }

    fn back_off(&mut self, slot: Slot, delay: Span, unlock: impl FnOnce(&mut Locks)) {
        let due = Some(self.now.after(delay)).filter(|due| *due > self.now);
        let is_there = self.relock(slot, |locks| {
            unlock(locks);
            (locks.due, locks.was_announced) = (due, due.is_some());
        });
        if is_there && due.is_some() {
            self.store_marks(slot);
        }
    }

    /// Takes a job out of the way if a restart has ended its last attempt, a worker with more
    /// patience has left it, or there was no room for its dead letter.
    pub(super) fn retire_if_spent(&mut self, slot: Slot, retries: Retries) -> bool {
        if self.store.marks(slot).attempts < retries.max_attempts {
            false
        } else if self.has_room_for_dead_letter() {
            self.make_dead_letter(slot, "it has no attempts left, and the last one left no report; the server may have restarted, or had no room for it")
        } else {
            self.back_off(slot, retries.backoff.max(WAIT_FOR_ROOM.into()), |_| {});
            true
        }
    }

    /// False if the job's lease has ended, and for a dead letter, which would nest without end.
    fn make_dead_letter(&mut self, slot: Slot, error: &str) -> bool {
        let (job, attempts) = (self.store.entry(slot), self.store.marks(slot).attempts);
        if job.type_name() == DeadLetter::NAME || self.store.record(slot).deadline <= self.now {
            return false;
        }
        let Ok(letter) = DeadLetter::new(job, attempts, error.to_owned()).to_raw() else {
            return false;
        };
        self.remove_entry(slot, Removal::Taken);
        self.totals.dead_letters += 1;
        let id = self.new_id();
        self.insert_entry(id, &letter, Time::NEVER, None, None);
        true
    }
}

/// Up to a quarter is added, so that jobs which died together do not come back together.
fn backoff(first: Span, attempts: u32, job: Serial) -> Span {
    let doubled = first.0.saturating_mul(1 << attempts.saturating_sub(1).min(63));
    let base = doubled.min(first.max(LONGEST_BACKOFF.into()).0);
    let scatter = BuildHasherDefault::<DefaultHasher>::default().hash_one((job, attempts));
    Span(base.saturating_add(scatter % (base / 4).max(1)))
}
