//! Builds an engine from what was stored, and describes a running one so that it can be stored anew.

use space_core::ids::LeaseId;
use space_core::wire::Interest;

use super::state::Engine;
use crate::engine::clients::{Departure, Receipt, ReceiptKind};
use crate::engine::cost::Budget;
use crate::engine::events::Moment;
use crate::engine::ids::CallKey;
use crate::engine::persistence::{
    Batch, Effect, Recorder, Run, STORED_OVERHEAD, SnapshotCursor, Stored, StoredEntry,
    StoredReceipt, Urgency,
};
use crate::engine::store::Suspicion;
use crate::engine::store::{Hold, Marks};
use crate::engine::time::Time;
use crate::engine::transactions::Staging;
use crate::limits::Limits;

impl Engine {
    /// An engine that records its effects. No limit keeps anything that was stored out of it.
    pub fn recover(mut stored: Stored, run: Run, limits: Limits, now: Time) -> Self {
        let mut engine = Self::new(run, limits, now.max(stored.time));
        let must_forget_clients = stored.may_have_lost_effects();
        engine.next_serial = engine.next_serial.max(stored.first_free_serial());
        (engine.format, engine.stored_offset) = (stored.format, stored.clock_offset);
        engine.clock_offset = stored.clock_offset.unwrap_or_default();
        let staged = stored.settle_staged();
        (engine.ages, engine.placement) = (stored.ages, stored.placement);
        engine.credentials.restore(stored.keyring, stored.named_tokens);
        stored
            .shapes
            .into_iter()
            .for_each(|(shape, kinds)| engine.store.restore_shape(shape, kinds));
        for (serial, StoredEntry { epoch, entry, deadline }) in stored.entries.into_entries() {
            engine.store.insert(
                LeaseId { epoch, serial },
                &entry,
                deadline,
                None,
                Budget::default(),
            );
        }
        for (serial, Marks { due, attempts }) in stored.marks {
            let Some(slot) = engine.store.find_serial(serial) else { continue };
            engine.store.relock(slot, |locks| locks.due = due);
            engine.store.set_attempts(slot, attempts);
            engine.store.set_suspicion(slot, Some(Suspicion::ServerDied));
        }
        for (key, profile) in &stored.clients {
            engine.clients.add(*key, *profile);
        }
        for (serial, mut registration) in stored.registrations {
            // The restart has released locks and finished commits without a word, which a gap makes known.
            registration.sequence += u64::from(matches!(
                registration.interest,
                Interest::Visibility | Interest::Availability | Interest::Removals
            ));
            if stored.clients.contains_key(&registration.client) {
                engine.add_registration(serial, registration, None, Moment::default());
            }
        }
        for (call, receipt) in stored
            .receipts
            .into_iter()
            .filter(|(call, _)| stored.clients.contains_key(&call.client))
        {
            // Only a forged folder has delivered an entry twice, which must not have it removed twice.
            let mut hold = |serial| {
                let slot = engine
                    .store
                    .find_serial(serial)
                    .filter(|slot| engine.store.record(*slot).hold().is_none())?;
                engine.store.relock(slot, |locks| locks.hold = Some(Hold::Delivered(call)));
                Some(slot)
            };
            let kind = match receipt {
                StoredReceipt::Reply(reply) => reply.into(),
                StoredReceipt::Delivery(serial) => {
                    let Some(slot) = hold(serial) else { continue };
                    ReceiptKind::Delivery(slot)
                }
                StoredReceipt::Deliveries(serials) => {
                    ReceiptKind::Deliveries(serials.into_iter().filter_map(hold).collect())
                }
            };
            engine.clients.add_receipt(call, Receipt { kind, is_stored: true });
        }
        stored.forgot.into_values().for_each(|level| engine.outcomes.forget_up_to(level));
        for (level, ending) in stored.endings {
            engine.outcomes.remember(level, ending, engine.limits.outcomes);
        }
        for (serial, pending) in stored.pending {
            engine.restore_pending(serial, pending);
        }

        engine.recorder = Recorder::new(true);
        // Were this lost, the next run would have the same epoch, and ids would repeat.
        engine.recorder.record(Urgency::Always, || Effect::Started(run));
        for (serial, is_prepared) in staged {
            match is_prepared {
                true => engine.transactions.set_staging(serial, Staging::Done),
                false => engine.recorder.record(Urgency::Always, || Effect::Unstaged(serial)),
            }
        }
        for key in stored.clients.into_keys() {
            if must_forget_clients {
                engine.depart(key, Departure::Forgotten);
            } else {
                engine.handle_disconnect(engine.now, key);
            }
        }
        engine
    }

    /// The effects since the last call. Output must wait until all that are not lazy are safe.
    pub fn poll_effects(&mut self) -> Option<Batch> {
        let mut batch = self.recorder.take()?;
        batch.effects.push(Effect::Reached(self.now, self.next_serial));
        Some(batch)
    }

    /// Records an orderly end. The engine must be given nothing after this.
    pub fn handle_stop(&mut self, now: Time) {
        self.advance(now);
        self.record_exact_sequences();
        self.recorder.record(Urgency::BeforeReplies, || Effect::Stopped);
    }

    /// About how large a snapshot of the entries would be.
    pub fn stored_bytes(&self) -> u64 {
        (self.store.value_bytes() + self.store.len() * STORED_OVERHEAD) as u64
    }

    /// Everything but the entries, as of now. All effects so far must have been polled.
    pub fn begin_snapshot(&self) -> (Vec<Effect>, SnapshotCursor) {
        let mut effects = vec![Effect::Started(self.run)];
        effects.extend(self.time_and_type_effects());
        effects.extend(self.stored_offset.map(Effect::ClockStepped));
        effects.extend(
            self.credentials.keyring().cloned().map(|keyring| Effect::Rotated(Box::new(keyring))),
        );
        effects.extend(Effect::of_tokens(self.credentials.named()));
        for (client, state) in self.clients.iter() {
            effects.push(Effect::Joined(client, state.profile));
            let stored = state.receipts.iter().filter(|(_, receipt)| receipt.is_stored);
            effects.extend(stored.map(|(request, receipt)| {
                Effect::of_receipt(
                    CallKey { client, request: *request },
                    &receipt.kind,
                    &self.store,
                )
            }));
        }
        effects.extend(self.registrations.serials().filter_map(|serial| {
            Some(Effect::registered(serial, self.registrations.stored(serial)?))
        }));
        effects.extend(self.outcomes.stored().map(|(level, ending)| Effect::Ended(level, ending)));
        effects.extend(self.outcomes.forgotten().map(Effect::Forgot));
        effects.extend(self.pending_effects());
        (effects, SnapshotCursor::until(self.next_serial))
    }

    /// The next stored entries, as they are now: about `bytes` of them, and at least one.
    pub fn continue_snapshot(&self, cursor: &mut SnapshotCursor, bytes: usize) -> Vec<Effect> {
        cursor.next_slice(&self.store, bytes, |serial| self.is_staged(serial))
    }

    pub(super) fn time_and_type_effects(&self) -> impl Iterator<Item = Effect> {
        let types = self.store.known_shapes().map(|known_shape| known_shape.news().into());
        Effect::of_time(&self.ages, self.now, self.next_serial)
            .chain(types)
            .chain(Effect::of_placement(&self.placement))
    }
}
