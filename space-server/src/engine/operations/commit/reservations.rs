//! Ids that a client holds in advance, so that its `begin` needs no round trip.
//!
//! Such a transaction begins when its id is first used, by whichever process. Its id then stops
//! being reserved, so nothing can begin it twice.

use space_core::ids::{LeaseId, Level, Serial};
use space_core::wire::{Failure, Op, RESERVED_IDS, Reply, Span, reserved_ids};
use space_core::{AbortCause, TransactionId};

use crate::engine::ending::Ending;
use crate::engine::ids::ClientKey;
use crate::engine::operations::state::Engine;
use crate::engine::operations::step::{CallResult, Step};
use crate::engine::waiting::Call;

/// The most ids that one client may hold unused.
const PER_CLIENT: usize = 4 * RESERVED_IDS as usize;

impl Engine {
    pub(in crate::engine::operations) fn reserve(
        &mut self,
        call: &Call,
        lease: Span,
    ) -> CallResult {
        let (client, count) = (call.key.client, reserved_ids(&call.options));
        // Near the limit, each `begin` must come here to be refused.
        let promised = self.transactions_in_use() + self.transactions.reserved_len();
        let is_roomy = promised + count as usize <= self.limits.transactions / 2;
        if !is_roomy || self.clients[client].reserved.len() >= PER_CLIENT {
            return Ok(Step::Answer(Reply::Nothing));
        }
        let (first, _) = self.grant(lease);
        self.next_serial.0 += count - 1;
        for serial in (first.id.serial.0..self.next_serial.0).map(Serial) {
            self.clients.add_reserved(client, serial);
            self.transactions.reserve(serial, client, first.duration);
        }
        Ok(Step::Changed(Reply::Reserved(first)))
    }

    /// Begins each transaction that a call names and that is still only reserved. Only then does it
    /// count against the limit.
    #[inline]
    pub(in crate::engine::operations) fn begin_reserved_ids(
        &mut self,
        op: &Op,
    ) -> Result<(), Failure> {
        let top = op
            .transaction()
            .map(TransactionId::top_level)
            .filter(|top| top.manager == self.run.space);
        let leases = if let Op::Renew { leases, .. } = op { &leases[..] } else { &[] };
        for id in top.map(|top| top.lease).into_iter().chain(leases.iter().copied()) {
            if id.epoch != self.run.epoch {
                continue;
            }
            let Some((client, lease)) = self.transactions.reserved(id.serial) else { continue };
            if !matches!(op, Op::Commit { .. } | Op::Abort { .. }) {
                self.check_room_for_transaction(None)?;
            }
            self.transactions.unreserve(id.serial);
            self.clients.remove_reserved(client, id.serial);
            self.open_as_manager(client, id, self.now.after(lease), None);
        }
        Ok(())
    }

    /// The program may have been handed any of a client's unused ids, and so may ask how it ended.
    pub(in crate::engine::operations) fn abort_reserved_ids(
        &mut self,
        client: ClientKey,
        cause: AbortCause,
    ) {
        while let Some(serial) = self.clients[client].reserved.first_key() {
            self.transactions.unreserve(serial);
            self.clients.remove_reserved(client, serial);
            let level =
                Level { manager: self.run.space, lease: LeaseId { epoch: self.run.epoch, serial } };
            self.outcomes.remember(level, Ending::Aborted(cause), self.limits.outcomes);
        }
    }
}
