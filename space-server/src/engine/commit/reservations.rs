//! Ids that a busy client holds in advance, so that its `begin` needs no round trip.
//!
//! Such a transaction begins when its id is first used, by whichever process. Its id then stops
//! being reserved, so nothing can begin it twice.

use space_core::__private::{LeaseId, RESERVED_IDS, Reply, Serial, Span};
use space_core::TransactionId;

use crate::engine::calls::{Outcome, Step};
use crate::engine::{ClientKey, Engine};

/// The most ids that one client may hold unused.
const PER_CLIENT: usize = 4 * RESERVED_IDS as usize;

impl Engine {
    pub(in crate::engine) fn reserve(&mut self, client: ClientKey, lease: Span) -> Outcome {
        // Near the limit, each `begin` must come here to be refused.
        let is_roomy =
            self.transactions_in_use() + RESERVED_IDS as usize <= self.limits.transactions / 2;
        if !is_roomy || self.clients[client].reserved.len() >= PER_CLIENT {
            return Ok(Step::Answer(Reply::Nothing));
        }
        let (first, _) = self.grant(lease);
        self.next_serial.0 += RESERVED_IDS - 1;
        for serial in (first.id.serial.0..self.next_serial.0).map(Serial) {
            self.clients[client].reserved.insert(serial, ());
            self.transactions.reserved.insert(serial, (client, first.duration));
        }
        Ok(Step::Changed(Reply::Reserved(first)))
    }

    /// Begins the transaction that an id, or any of its ancestors, has been reserved for.
    pub(in crate::engine) fn begin_if_reserved(&mut self, id: &TransactionId) {
        let top = id.top_level();
        if top.manager == self.run.space {
            self.begin_lease_if_reserved(top.lease);
        }
    }

    pub(in crate::engine) fn begin_lease_if_reserved(&mut self, id: LeaseId) {
        if id.epoch == self.run.epoch
            && let Some((client, lease)) = self.transactions.reserved.remove(&id.serial)
        {
            self.clients[client].reserved.remove(id.serial);
            self.open_as_manager(client, id, self.now.after(lease), None);
        }
    }
}
