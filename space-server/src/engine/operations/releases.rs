//! Passes on or undoes what a transaction held, once it has ended. A large one takes many steps.

use space_core::ids::Serial;
use space_core::{AbortCause, Removal};

use super::state::Engine;
use crate::engine::ending::Ending;
use crate::engine::events::ListChange;
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::store::{Fate, Fates, Hold, Lineage, Locks, Slot};
use crate::engine::transactions::{JobFailure, Release};

/// Jobs among this many of an aborted transaction's entries fail at once. A worker's has one.
const JOBS_AT_ONCE: usize = 1024;

impl Engine {
    /// Releases what there is time for, and leaves the rest to later steps.
    pub(super) fn release(&mut self, mut release: Release, was_stored: bool) {
        let (serial, is_commit) = (release.lineage.own(), release.ending == Ending::Committed);
        if release.is_staged {
            self.recorder.record(Urgency::BeforeReplies, || Effect::Concluded(serial, is_commit));
        }
        if release.is_undoing() {
            // Dead letters then come in the order in which their jobs failed.
            let is_job = |(_, slot): &(Serial, Slot)| {
                self.store.record(*slot).locks().is_some_and(|locks| locks.retries.is_some())
            };
            for job in release
                .holdings
                .entries
                .iter()
                .take(JOBS_AT_ONCE)
                .filter(is_job)
                .collect::<Vec<_>>()
            {
                release.holdings.entries.remove(job);
                self.release_entry(job.1, &mut release);
            }
        }
        while let Some((_, slot)) = release.holdings.entries.pop_first() {
            self.release_entry(slot, &mut release);
            if self.budget.is_spent() || self.registrations.work_to_announce() > self.pace().step {
                break;
            }
        }
        if self.recorder.is_on() && !release.is_staged && (is_commit || was_stored) {
            self.store_outcome_at_once(&mut release);
        }
        if !release.holdings.entries.is_empty() {
            self.announce_transitions();
            release.moment = self.registrations.next_moment(self.now);
        }
        self.finish_or_put_off(release);
    }

    /// The journal must get all of an outcome that has not been staged in one batch.
    fn store_outcome_at_once(&mut self, release: &mut Release) {
        for entry @ (_, slot) in release.holdings.entries.iter().collect::<Vec<_>>() {
            match (self.roles(slot, &release.lineage), release.is_undoing()) {
                ((true, _), true) | ((_, true), false) => {
                    release.holdings.entries.remove(entry);
                    self.release_entry(slot, release);
                }
                ((true, _), false) => self.store_entry(slot),
                _ => {}
            }
        }
    }

    pub(super) fn continue_releases(&mut self) {
        self.repeat(|this| {
            let Some(mut release) = this.transactions.resume_release() else { return false };
            if release.ending == Ending::Promoted
                && release
                    .lineage
                    .parent()
                    .is_some_and(|heir| this.transactions.get(heir).is_none())
            {
                release.ending = Ending::Aborted(AbortCause::AncestorEnded);
            }
            this.cause = Some(release.moment);
            while let Some((_, slot)) = release.holdings.entries.pop_first() {
                this.release_entry(slot, &mut release);
                this.announce_transitions();
                if this.budget.is_spent() {
                    break;
                }
            }
            this.cause = None;
            this.finish_or_put_off(release);
            true
        });
    }

    fn finish_or_put_off(&mut self, release: Release) {
        if !release.holdings.entries.is_empty() {
            self.transactions.put_off_release(release);
        } else if release.is_staged {
            // If this is lost, recovery comes to the same.
            self.recorder.record(Urgency::Lazy, || Effect::Unstaged(release.lineage.own()));
        }
    }

    fn release_entry(&mut self, slot: Slot, release: &mut Release) {
        if release.is_undoing() {
            return self.undo(slot, release);
        }
        let (from, (wrote, took)) = (&release.lineage, self.roles(slot, &release.lineage));
        let heir = from.parent().map(|parent| self.transactions[parent].lineage.clone());
        match &heir {
            None if took => {
                let removal =
                    self.store.record(slot).locks().map_or(Removal::Taken, Locks::removal);
                return self.remove_entry(slot, removal);
            }
            None if wrote => {
                self.store_entry(slot);
                self.tell_snapshots(slot, |_| ListChange::Committed);
            }
            None => {}
            Some(heir) => self.transactions.add_entry(heir.own(), self.store.record(slot), slot),
        }
        // One that fell due before the commit is announced with it, even if it has not been woken yet.
        let ended = self.cause.map_or(self.now, |moment| moment.time());
        let is_due = wrote && self.store.record(slot).due().is_some_and(|due| due <= ended);
        let pass_on = |locks: &mut Locks| {
            locks.pass_on(from, heir.as_ref());
            locks.due.take_if(|_| is_due);
        };
        if self.relock(slot, pass_on) && wrote {
            if is_due {
                self.store_marks(slot);
            }
            self.announce(slot, heir.as_ref());
        }
    }

    fn undo(&mut self, slot: Slot, release: &mut Release) {
        let (holder, (wrote, took)) = (&release.lineage, self.roles(slot, &release.lineage));
        let Some(locks) = self.store.record(slot).locks() else { return };
        let job = locks.retries.filter(|_| took && !wrote);
        // A descendant that is doomed may not have had its turn.
        if let Some(Hold::Delivered(call)) = locks.hold
            && holder.encloses(locks.taker.as_ref())
        {
            self.revoke(call, slot, release.ending.refusal());
        }
        match job {
            _ if wrote => self.discard_entry(slot),
            Some(retries) => {
                let failure = release
                    .job_failure
                    .get_or_insert_with(|| JobFailure::unreported(release.ending));
                self.fail_job(slot, holder, retries, failure, release.lacked_room);
            }
            None => drop(self.relock(slot, |locks| locks.pass_on(holder, None))),
        }
    }

    /// Whether the transaction wrote the entry, and whether it took it.
    pub(super) fn roles(&self, slot: Slot, of: &Lineage) -> (bool, bool) {
        let locks = self.store.record(slot).locks();
        locks.map_or((false, false), |locks| {
            (locks.writer.as_ref() == Some(of), locks.taker.as_ref() == Some(of))
        })
    }

    /// What a scan must know to show every transaction whole or not at all.
    pub(super) fn fates(&self) -> Fates {
        let ended = self
            .transactions
            .releases()
            .iter()
            .filter(|release| release.ending != Ending::Promoted);
        let ended = ended.map(|release| {
            (
                release.lineage.own(),
                if release.is_undoing() { Fate::Aborted } else { Fate::Committed },
            )
        });
        let undecided = self.transactions.staged().filter(|open| !open.is_stored());
        undecided.map(|open| (open.lineage.own(), Fate::Undecided)).chain(ended).collect()
    }
}
