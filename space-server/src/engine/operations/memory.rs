//! Counts what clients make the server hold, and decides what there is room for.

use space_core::RawEntry;
use space_core::wire::{Failure, Op};

use super::state::Engine;
use crate::engine::ids::ClientKey;
use crate::engine::shares::CONNECTION_BYTES;
use crate::engine::store::{Lineage, Room, charge_for};
use crate::engine::transactions::{Role, TRANSACTION_BYTES, Transaction};

const READ_LOCK_BYTES: usize = 128;
const OUTCOME_BYTES: usize = 80;

pub(super) fn charge_for_all<'a>(entries: impl Iterator<Item = &'a RawEntry>) -> usize {
    entries.map(|entry| charge_for(entry.body().len())).sum()
}

impl Engine {
    pub(super) fn memory_is_full(&self) -> Failure {
        Failure::limit("memory_bytes", self.limits.memory_bytes)
    }

    fn waiting_bytes(&self) -> usize {
        self.waiters.bytes() + self.registrations.template_bytes()
    }

    #[inline]
    pub fn work_bytes(&self) -> usize {
        self.transactions.bytes()
            + self.completions.len() * TRANSACTION_BYTES
            + self.store.read_locks() * READ_LOCK_BYTES
            + self.clients.receipt_bytes()
    }

    /// What counts toward `memory_bytes` itself.
    #[inline]
    fn used_bytes(&self) -> usize {
        self.store.bytes()
            + self.store.name_bytes()
            + self.work_bytes().saturating_sub(self.shares.work)
    }

    /// How much more could be written before the limit is reached.
    pub fn free_bytes(&self) -> usize {
        self.shares.entries.saturating_sub(self.used_bytes())
    }

    pub(super) fn is_too_full_for(&self, op: &Op) -> bool {
        charge_for_all(op.entries()) > self.free_bytes()
    }

    /// Checks that there is room for all of the entries. What the call `frees` makes up for them,
    /// and so does what its transaction has taken.
    #[inline]
    pub(super) fn make_room<'a, I: Iterator<Item = &'a RawEntry>>(
        &mut self,
        entries: impl Fn() -> I,
        frees: usize,
        under: Option<&Lineage>,
    ) -> Result<(), Failure> {
        self.check_room_for_entries(&entries, frees, under).or_else(|_| {
            self.store.drop_unused_shapes();
            self.check_room_for_entries(&entries, frees, under)
        })
    }

    #[inline]
    fn check_room_for_entries<'a, I: Iterator<Item = &'a RawEntry>>(
        &self,
        entries: impl Fn() -> I,
        frees: usize,
        under: Option<&Lineage>,
    ) -> Result<(), Failure> {
        let (added, (shapes, names)) =
            (charge_for_all(entries()), self.store.shapes_with(entries()));
        let total = self.used_bytes() + added + names;
        if total > self.shares.entries {
            let top = under.and_then(|under| self.transactions.get(under.root()));
            let credit = frees.saturating_add(top.map_or(0, |top| self.credit_of(top)));
            // A job's first result of a type brings that type's names, which must not stop the work.
            let evens_out = credit >= added || total - credit.min(total) <= self.shares.entries;
            if !evens_out || total > self.shares.entries.saturating_add(self.shares.overdraft) {
                return Err(self.memory_is_full());
            }
        }
        if self.store.len() + entries().count() > u32::MAX as usize {
            return Err(self.memory_is_full());
        }
        match shapes {
            Some(shapes) if shapes > self.limits.types => {
                Err(Failure::limit("types", self.limits.types))
            }
            _ => Ok(()),
        }
    }

    /// What it has freed elsewhere does not make room here, so that counts only for a quarter of the
    /// overdraft. Dead letters and this partition's own jobs have the rest.
    fn credit_of(&self, top: &Transaction) -> usize {
        let may_borrow = self.is_over_by_at_most(self.shares.overdraft / 4);
        let borrowed = match &top.role {
            Role::Participant(participant) if may_borrow => participant.credit,
            _ => 0,
        };
        borrowed.saturating_add_signed(top.growth.saturating_neg())
    }

    /// A dead letter is larger than its job. It may use half of the overdraft, so that jobs can go on.
    pub(super) fn has_room_for_dead_letter(&self) -> bool {
        self.is_over_by_at_most(self.shares.overdraft / 2)
    }

    fn is_over_by_at_most(&self, bytes: usize) -> bool {
        self.used_bytes() <= self.shares.entries.saturating_add(bytes)
    }

    pub(super) fn check_room_for_waiting(&self, bytes: usize) -> Result<(), Failure> {
        if self.waiting_bytes() + bytes > self.shares.waiting {
            Err(self.memory_is_full())
        } else {
            Ok(())
        }
    }

    /// For more transactions, participants or read locks.
    #[inline]
    pub(super) fn check_room_for_work(&self) -> Result<(), Failure> {
        let is_full =
            self.work_bytes() > self.shares.work && self.used_bytes() > self.shares.entries;
        if is_full { Err(self.memory_is_full()) } else { Ok(()) }
    }

    /// Only the clients that leave more than their part unacknowledged are refused, and even those
    /// can end their transactions.
    #[inline]
    pub(super) fn check_room_for_receipt(&self, client: ClientKey, op: &Op) -> Result<(), Failure> {
        self.check_room_for_work().or_else(|refusal| {
            let ends_one = matches!(op, Op::Commit { transaction, .. } | Op::Abort { transaction, .. } if self.transactions.find(transaction.level()).is_some());
            let is_modest = self.clients[client].receipt_bytes <= self.shares.work / 2 / self.clients.len();
            if ends_one || is_modest { Ok(()) } else { Err(refusal) }
        })
    }

    /// Makes events, views and indexes give way to what cannot be dropped.
    pub(super) fn fit_memory(&mut self) {
        let (shares, fixed) = (self.shares, self.waiting_bytes() + self.work_bytes());
        let pool = shares.side.saturating_sub(fixed).max(shares.side / 8);
        let room_beside =
            |other: usize| pool.saturating_sub(other).max(pool / 2).min(shares.waiting);
        self.store.views_mut().fit(room_beside(self.registrations.backlog_bytes()));
        self.registrations.fit(room_beside(self.store.views().bytes()));
        let others = fixed
            + self.store.resident_bytes()
            + self.store.views().bytes()
            + self.registrations.backlog_bytes()
            + self.outcomes.len() * OUTCOME_BYTES
            + self.clients.len() * CONNECTION_BYTES;
        let common = shares.ceiling.saturating_sub(others).max(shares.buffers / 2);
        self.store.fit_indexes(Room { common, extra_for_lineups: shares.lineups }, self.now);
    }
}
