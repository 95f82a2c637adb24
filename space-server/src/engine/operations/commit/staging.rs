//! Stores a large transaction's entries in slices before its outcome, so that neither the engine
//! nor the journal has to do it all at once.

use space_core::ids::Serial;

use crate::engine::cost::spend_on_bytes;
use crate::engine::operations::state::Engine;
use crate::engine::persistence::{Effect, Format, Urgency};
use crate::engine::transactions::{Role, Staging};

/// A transaction that has written more than this is large, however few its entries are.
const LARGE_BYTES: usize = 4 << 20;

impl Engine {
    /// Staging waits while this is set, since every reply waits behind what it stores.
    pub fn set_journal_is_behind(&mut self, is_behind: bool) {
        self.is_journal_behind = is_behind;
    }

    /// Begins to stage a transaction that has settled, if it needs that. True if it can go on to its vote.
    #[inline]
    pub(super) fn is_ready_to_vote(&mut self, serial: Serial) -> bool {
        let transaction = &self.transactions[serial];
        if transaction.is_staged() {
            return transaction.staging == Staging::Done;
        }
        let entries = &transaction.holdings.entries;
        let unstored = || {
            entries
                .iter()
                .map(|(_, slot)| self.store.record(slot))
                .filter(|record| !record.is_stored())
        };
        let needs_staging = self.recorder.is_on()
            && self.format >= Format::V2
            && transaction.is_top_level()
            && (entries.len() > self.pace().slice
                || entries.len() > 1
                    && unstored().map(|record| record.value_bytes()).sum::<usize>() > LARGE_BYTES);
        if needs_staging {
            self.recorder.record(Urgency::Lazy, || Effect::Staging(serial));
            self.transactions.set_staging(serial, Staging::Until(Serial::MIN));
        }
        !needs_staging
    }

    pub(in crate::engine::operations) fn continue_staging(&mut self) {
        self.repeat(|this| {
            let next = (!this.is_journal_behind).then(|| this.transactions.pop_staging()).flatten();
            next.map(|serial| this.stage_a_slice(serial)).is_some()
        });
    }

    fn stage_a_slice(&mut self, serial: Serial) {
        let Some(transaction) = self.transactions.get(serial) else { return };
        let Staging::Until(mut from) = transaction.staging else { return };
        // Only a participant keeps its read locks through a restart.
        let (holder, keeps_reads) =
            (transaction.lineage.clone(), matches!(transaction.role, Role::Participant(_)));
        while let Some((entry, slot)) = self.transactions[serial].entry_from(from) {
            self.store_entry(slot);
            let (record, (wrote, took)) = (self.store.record(slot), self.roles(slot, &holder));
            spend_on_bytes(if wrote { record.value_bytes() } else { 0 });
            if keeps_reads || wrote || took {
                self.recorder.record_all(Urgency::BeforeReplies, || {
                    Effect::of_lock(&holder, record).into_iter()
                });
            }
            from = Serial(entry.0 + 1);
            if self.budget.is_spent() {
                return self.transactions.set_staging(serial, Staging::Until(from));
            }
        }
        self.transactions.set_staging(serial, Staging::Done);
        self.transactions.advance_soon(serial);
    }
}
