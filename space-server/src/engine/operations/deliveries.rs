//! The life of a taken entry, until its client acknowledges it or gives it back.

use space_core::ids::{RequestId, Serial};
use space_core::wire::{Op, Reply, ServerMessage};
use space_core::{AbortCause, Removal, TransactionError};

use super::state::Engine;
use super::step::Step;
use crate::engine::clients::ReceiptKind;
use crate::engine::cost::spend;
use crate::engine::ids::{CallKey, ClientKey};
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::store::{Hold, Lineage, Slot};
use crate::engine::waiting::{Call, Wait};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Settlement {
    Kept,
    GivenBack,
}

impl Engine {
    pub(super) fn deliver(&mut self, call: &Call, slot: Slot, under: Option<&Lineage>) -> Step {
        self.hold_for_delivery(call, slot, under);
        if call.retries().is_some() {
            self.change_attempts(slot, 1);
        }
        Step::Delivered(slot)
    }

    #[inline]
    pub(super) fn hold_for_delivery(&mut self, call: &Call, slot: Slot, under: Option<&Lineage>) {
        let (key, retries, is_in_turn) = (call.key, call.retries(), call.op.is_grouped());
        self.totals.taken += 1;
        if let Some(taker) = under {
            let record = self.store.record(slot);
            self.transactions.add_delivery(taker.own(), key, record, slot);
            self.transactions.add_growth(taker.path(), -record.charge().cast_signed());
        }
        self.relock(slot, |locks| {
            (locks.taker, locks.hold, locks.retries) =
                (under.cloned(), Some(Hold::Delivered(key)), retries);
            locks.is_taken_in_turn = is_in_turn;
        });
    }

    pub(super) fn claim(&mut self, key: CallKey) {
        let Some(&waiter) = self.clients[key.client].waiting.get(&key.request) else { return };
        if let Wait::Claim(slot) = self.waiters[waiter].wait {
            // The entry may have gone, and the call not have been retried yet.
            let offered = self
                .store
                .try_record(slot)
                .filter(|record| record.hold() == Some(Hold::Offered(waiter)));
            let serial = offered.map(|record| record.serial);
            let (call, under) = self.unpark(waiter);
            // Its transaction may have ended, with too many waiters to tell them all at once.
            let is_there = serial.and_then(|serial| self.store.same_record(serial, slot)).is_some()
                && under.as_ref().is_none_or(|under| self.takes_work(under));
            if is_there && !matches!(call.op, Op::TakeMany { .. }) {
                let step = self.deliver(&call, slot, under.as_ref());
                self.conclude(call, Ok(step));
            } else {
                self.run(call);
            }
        }
    }

    /// Gives the first id that there was no time for.
    pub(super) fn acknowledge(
        &mut self,
        client: ClientKey,
        first: RequestId,
        last: RequestId,
    ) -> Option<RequestId> {
        let (mut any_stored, mut reached) = (false, last);
        while let Some((call, receipt)) = self.clients.pop_receipt(client, first, last) {
            spend(2);
            any_stored |= receipt.is_stored;
            self.settle_all(call, &receipt.kind, Settlement::Kept);
            if self.budget.is_spent() {
                reached = call.request;
                break;
            }
        }
        if any_stored {
            // If this is lost, the client says it again when it reconnects.
            self.recorder.record(Urgency::Lazy, || Effect::Released(client, first, reached));
        }
        (reached < last).then(|| RequestId(reached.0 + 1))
    }

    pub(super) fn abandon(&mut self, key: CallKey) {
        self.clients.stop_expecting(key);
        let receipt = self.clients.take_receipt(key);
        if receipt.as_ref().is_some_and(|receipt| receipt.is_stored) {
            self.recorder.record(Urgency::BeforeReplies, || {
                Effect::Released(key.client, key.request, key.request)
            });
        }
        let waiter = self.clients[key.client].waiting.get(&key.request).copied();
        match (waiter, receipt.map(|receipt| receipt.kind)) {
            (Some(waiter), _) => drop(self.unpark(waiter)),
            (_, Some(ReceiptKind::Reply(reply))) => match *reply {
                Reply::Registered(grant) => self.remove_registration(grant.id.serial),
                Reply::Begun(id, _) => self.abort_if_active(id.lease().serial),
                _ => {}
            },
            (_, Some(kind)) => self.settle_all(key, &kind, Settlement::GivenBack),
            (None, None) => {}
        }
        self.output.push((key.client, ServerMessage::Abandoned(key.request)));
    }

    /// Whether a client that is gone received an entry cannot be known. Outside a transaction it
    /// counts as received, to keep takes at most once. A transaction can simply abort.
    ///
    /// False if the client has no receipt left.
    pub(super) fn finalize_a_receipt(&mut self, client: ClientKey) -> bool {
        let Some((call, receipt)) =
            self.clients.pop_receipt(client, RequestId(0), RequestId(u64::MAX))
        else {
            return false;
        };
        match receipt.kind.slots().first().and_then(|slot| self.taker_of(*slot)) {
            Some(taker) => self.abort(taker, AbortCause::ClientGone),
            None => self.settle_all(call, &receipt.kind, Settlement::Kept),
        }
        true
    }

    /// Voids a delivery whose transaction is aborting. The entry's locks are the caller's business.
    pub(super) fn revoke(&mut self, key: CallKey, slot: Slot, error: TransactionError) {
        self.clients.void_receipt(key, error.into());
        self.store.relock(slot, |locks| locks.hold = None);
    }

    /// A recall may have been lost with the client's last connection.
    pub(super) fn repeat_recalls(&mut self, client: ClientKey) {
        for (request, receipt) in self.clients[client].receipts.iter() {
            if let Some(&slot) = receipt.kind.slots().first()
                && self
                    .taker_of(slot)
                    .and_then(|taker| self.transactions.get(taker))
                    .is_some_and(|taker| !taker.is_active())
            {
                self.output.push((client, ServerMessage::Recall(*request)));
            }
        }
    }

    fn taker_of(&self, slot: Slot) -> Option<Serial> {
        self.store.record(slot).locks()?.taker.as_ref().map(Lineage::own)
    }

    fn settle_all(&mut self, key: CallKey, kind: &ReceiptKind, settlement: Settlement) {
        kind.slots().iter().for_each(|slot| self.settle(key, *slot, settlement));
    }

    fn settle(&mut self, key: CallKey, slot: Slot, settlement: Settlement) {
        let taker = self.taker_of(slot);
        self.waiters.retry_renewals_of(self.store.record(slot).serial);
        if taker.is_none() && settlement == Settlement::Kept {
            return self.remove_entry(slot, Removal::Taken);
        }
        let is_job = self.store.record(slot).locks().is_some_and(|locks| locks.retries.is_some());
        if is_job && settlement == Settlement::GivenBack {
            self.change_attempts(slot, -1);
        }
        let (record, mut still_held) = (self.store.record(slot), false);
        let serial = record.serial;
        if let Some(taker) = record
            .locks()
            .and_then(|locks| locks.taker.as_ref())
            .filter(|_| settlement == Settlement::GivenBack)
        {
            self.transactions.add_growth(taker.path(), record.charge().cast_signed());
        }
        self.relock(slot, |locks| {
            locks.hold = None;
            if settlement == Settlement::GivenBack {
                (locks.taker, locks.retries) = (None, None);
            }
            still_held = locks.holders().any(|holder| Some(holder.own()) == taker);
        });
        if let Some(taker) = taker {
            self.transactions.settle_delivery(taker, key, slot);
            if !still_held {
                self.transactions.remove_entry(taker, serial, slot);
            }
        }
    }
}
