//! Receipts, and the life of a taken entry until its client acknowledges it or gives it back.

use space_core::__private::{Op, Reply, RequestId, Retries, Serial, ServerMessage};
use space_core::{AbortCause, TransactionError};

use super::calls::{Call, Step};
use super::effects::{Effect, Urgency};
use super::store::locks::{Hold, Lineage};
use super::store::{Slot, Store};
use super::waiters::Wait;
use super::{CallKey, ClientKey, Engine};

/// Kept for a call that was carried out, so that sending it again only repeats the answer.
#[derive(Debug)]
pub struct Receipt {
    pub proof: Proof,
    pub is_stored: bool,
}

#[derive(Debug)]
pub enum Proof {
    Reply(Reply),
    /// The entry stays in its slot, and so keeps its place and lease.
    Delivery(Slot),
    Deliveries(Vec<Slot>),
}

impl Proof {
    /// The entries that were taken.
    pub fn slots(&self) -> &[Slot] {
        match self {
            Self::Reply(_) => &[],
            Self::Delivery(slot) => std::slice::from_ref(slot),
            Self::Deliveries(slots) => slots,
        }
    }

    pub fn reply(&self, store: &Store) -> Reply {
        match self {
            Self::Reply(reply) => reply.clone(),
            Self::Delivery(slot) => Reply::Entry(store.entry(*slot)),
            Self::Deliveries(slots) => {
                Reply::Entries(slots.iter().map(|slot| store.entry(*slot)).collect())
            }
        }
    }

    pub fn effect(&self, call: CallKey, store: &Store) -> Effect {
        match self {
            Self::Reply(reply) => Effect::Answered(call, reply.clone()),
            Self::Delivery(slot) => Effect::Delivered(call, store.record(*slot).serial),
            Self::Deliveries(slots) => Effect::DeliveredMany(
                call,
                slots.iter().map(|slot| store.record(*slot).serial).collect(),
            ),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Settlement {
    Kept,
    GivenBack,
}

impl Engine {
    pub(super) fn deliver(&mut self, call: &Call, slot: Slot, under: Option<&Lineage>) -> Step {
        self.hold_for_delivery(call.key, slot, under, call.retries());
        if call.retries().is_some() {
            self.change_attempts(slot, 1);
        }
        Step::Delivered(slot)
    }

    pub(super) fn hold_for_delivery(
        &mut self,
        key: CallKey,
        slot: Slot,
        under: Option<&Lineage>,
        retries: Option<Retries>,
    ) {
        self.totals.taken += 1;
        if let Some(taker) = under {
            let transaction = &mut self.transactions[taker.own()];
            transaction.entries.insert(slot);
            transaction.deliveries.insert((key, slot));
        }
        self.relock(slot, |locks| {
            (locks.taker, locks.hold, locks.retries) =
                (under.cloned(), Some(Hold::Delivered(key)), retries)
        });
    }

    pub(super) fn claim(&mut self, key: CallKey) {
        let Some(&waiter) = self.clients[key.client].waiting.get(&key.request) else { return };
        if let Wait::Claim(slot) = self.waiters[waiter].wait {
            let serial = self.store.record(slot).serial;
            let (call, under) = self.unpark(waiter);
            let is_there =
                self.store.try_record(slot).is_some_and(|record| record.serial == serial);
            if is_there && !matches!(call.op, Op::TakeMany { .. }) {
                let step = self.deliver(&call, slot, under.as_ref());
                self.conclude(call, Ok(step));
            } else {
                self.run(call);
            }
        }
    }

    pub(super) fn acknowledge(&mut self, client: ClientKey, first: RequestId, last: RequestId) {
        let mut any_stored = false;
        while let Some((request, receipt)) = self.clients[client].pop_receipt(first, last) {
            any_stored |= receipt.is_stored;
            self.settle_all(CallKey { client, request }, &receipt.proof, Settlement::Kept);
        }
        if any_stored {
            // If this is lost, the client says it again when it reconnects.
            self.recorder.record(Urgency::Lazy, || Effect::Released(client, first, last));
        }
    }

    pub(super) fn abandon(&mut self, key: CallKey) {
        let client = &mut self.clients[key.client];
        client.expected.remove(&key.request);
        let receipt = client.receipts.remove(key.request);
        if receipt.as_ref().is_some_and(|receipt| receipt.is_stored) {
            self.recorder.record(Urgency::BeforeReplies, || {
                Effect::Released(key.client, key.request, key.request)
            });
        }
        match (client.waiting.get(&key.request).copied(), receipt.map(|receipt| receipt.proof)) {
            (Some(waiter), _) => drop(self.unpark(waiter)),

            (_, Some(Proof::Reply(Reply::Registered(grant)))) => {
                self.remove_registration(grant.id.serial)
            }
            (_, Some(Proof::Reply(Reply::Begun(id, _)))) => self.abort_if_active(id.lease().serial),
            (_, Some(proof)) => self.settle_all(key, &proof, Settlement::GivenBack),
            (None, None) => {}
        }
        self.output.push((key.client, ServerMessage::Abandoned(key.request)));
    }

    /// Whether a client that is gone received an entry cannot be known. Outside a transaction it
    /// counts as received, to keep takes at most once. A transaction can simply abort.
    pub(super) fn finalize_receipts(&mut self, client: ClientKey) {
        while let Some((request, receipt)) = self.clients[client].receipts.pop_first() {
            let Some(&slot) = receipt.proof.slots().first() else { continue };
            match self.taker_of(slot) {
                Some(taker) => self.abort(taker, AbortCause::ClientGone),
                None => {
                    self.settle_all(CallKey { client, request }, &receipt.proof, Settlement::Kept)
                }
            }
        }
    }

    /// Voids a delivery whose transaction is aborting. The entry's locks are the caller's business.
    pub(super) fn revoke(&mut self, key: CallKey, slot: Slot, error: TransactionError) {
        if let Some(receipt) = self.clients[key.client].receipts.get_mut(key.request) {
            receipt.proof = Proof::Reply(Reply::Failed(error.into()));
        }
        self.store.relock(slot, |locks| locks.hold = None);
    }

    /// A recall may have been lost with the client's last connection.
    pub(super) fn repeat_recalls(&mut self, client: ClientKey) {
        for (request, receipt) in self.clients[client].receipts.iter() {
            if let Some(&slot) = receipt.proof.slots().first()
                && self.taker_of(slot).is_some_and(|taker| !self.transactions[taker].is_active())
            {
                self.output.push((client, ServerMessage::Recall(*request)));
            }
        }
    }

    fn taker_of(&self, slot: Slot) -> Option<Serial> {
        self.store.record(slot).locks()?.taker.as_ref().map(Lineage::own)
    }

    fn settle_all(&mut self, key: CallKey, proof: &Proof, settlement: Settlement) {
        proof.slots().iter().for_each(|slot| self.settle(key, *slot, settlement));
    }

    fn settle(&mut self, key: CallKey, slot: Slot, settlement: Settlement) {
        let taker = self.taker_of(slot);
        self.waiters.retry_renewals_of(self.store.record(slot).serial);
        if taker.is_none() && settlement == Settlement::Kept {
            return self.remove_entry(slot);
        }
        let is_job = self.store.record(slot).locks().is_some_and(|locks| locks.retries.is_some());
        if is_job && settlement == Settlement::GivenBack {
            self.change_attempts(slot, -1);
        }
        let mut still_held = false;
        self.relock(slot, |locks| {
            locks.hold = None;
            if settlement == Settlement::GivenBack {
                (locks.taker, locks.retries) = (None, None);
            }
            still_held = locks.holders().any(|holder| Some(holder.own()) == taker);
        });
        if let Some(taker) = taker {
            let transaction = &mut self.transactions[taker];
            transaction.deliveries.remove((key, slot));
            if !still_held {
                transaction.entries.remove(slot);
            }
            self.transactions.to_advance.insert(taker);
        }
    }
}
