//! Ids that a busy client holds in advance, so that its `begin` needs no round trip.
//!
//! Such a transaction begins when its id is first used, by whichever process. Its id then stops
//! being reserved, so nothing can begin it twice.

use space_core::TransactionId;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{RESERVED_IDS, Reply, Span};

use crate::engine::ids::ClientKey;
use crate::engine::operations::state::Engine;
use crate::engine::operations::step::{CallResult, Step};

/// The most ids that one client may hold unused.
const PER_CLIENT: usize = 4 * RESERVED_IDS as usize;

impl Engine {
    pub(in crate::engine::operations) fn reserve(
        &mut self,
        client: ClientKey,
        lease: Span,
    ) -> CallResult {
        // Near the limit, each `begin` must come here to be refused.
        let is_roomy =
            self.transactions_in_use() + RESERVED_IDS as usize <= self.limits.transactions / 2;
        if !is_roomy || self.clients[client].reserved.len() >= PER_CLIENT {
            return Ok(Step::Answer(Reply::Nothing));
        }
        let (first, _) = self.grant(lease);
        self.next_serial.0 += RESERVED_IDS - 1;
        for serial in (first.id.serial.0..self.next_serial.0).map(Serial) {
            self.clients.add_reserved(client, serial);
            self.transactions.reserve(serial, client, first.duration);
        }
        Ok(Step::Changed(Reply::Reserved(first)))
    }

    /// Begins the transaction that an id, or any of its ancestors, has been reserved for.
    pub(in crate::engine::operations) fn begin_if_reserved(&mut self, id: &TransactionId) {
        let top = id.top_level();
        if top.manager == self.run.space {
            self.begin_lease_if_reserved(top.lease);
        }
    }

    pub(in crate::engine::operations) fn begin_lease_if_reserved(&mut self, id: LeaseId) {
        if id.epoch == self.run.epoch
            && let Some((client, lease)) = self.transactions.take_reserved(id.serial)
        {
            self.clients.remove_reserved(client, id.serial);
            self.open_as_manager(client, id, self.now.after(lease), None);
        }
    }
}
