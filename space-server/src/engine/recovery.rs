//! Builds an engine from what was stored, and describes a running one so that it can be stored anew.

use space_core::__private::{Interest, LeaseId, Serial};

use super::Engine;
use super::deliveries::{Proof, Receipt};
use super::effects::{Batch, Effect, Marks, Recorder, Run, Urgency};
use super::store::locks::Hold;
use super::stored::{Stored, StoredEntry, StoredReceipt};
use super::time::Time;
use crate::Limits;

/// Roughly what an entry takes in a snapshot beside its values.
pub(super) const STORED_OVERHEAD: usize = 32;

/// How far a snapshot has got through the entries.
#[derive(Debug)]
pub struct Cursor {
    next: Serial,
    /// Entries from this one on were written after the snapshot began, and so are in the log.
    end: Serial,
}

impl Cursor {
    pub fn is_done(&self) -> bool {
        self.next >= self.end
    }
}

impl Engine {
    /// An engine that records its effects. No limit keeps anything that was stored out of it.
    pub fn recover(stored: Stored, run: Run, limits: Limits, now: Time) -> Self {
        let mut engine = Self::new(run, limits, now.max(stored.time));
        let must_forget_clients = stored.may_have_lost_effects();
        engine.next_serial = engine.next_serial.max(stored.next_serial);
        (engine.ages, engine.credentials.rotated) = (stored.ages, stored.keyring);
        stored
            .shapes
            .into_iter()
            .for_each(|(shape, kinds)| engine.store.restore_shape(shape, kinds));
        for (serial, StoredEntry { epoch, entry, deadline }) in stored.entries.into_entries() {
            engine.store.insert(LeaseId { epoch, serial }, &entry, deadline, None);
        }
        for (serial, Marks { due, attempts }) in stored.marks {
            let Some(slot) = engine.store.find_serial(serial) else { continue };
            engine.store.relock(slot, |locks| locks.due = due);
            engine.store.set_attempts(slot, attempts);
        }
        for (key, member) in &stored.clients {
            engine.clients.add(*key, *member);
        }
        for (serial, mut registration) in stored.registrations {
            // The restart has released locks without a word, which a gap makes known.
            registration.sequence += u64::from(matches!(
                registration.interest,
                Interest::Visibility | Interest::Availability
            ));
            if stored.clients.contains_key(&registration.client) {
                engine.add_registration(serial, registration, None);
            }
        }
        for (call, receipt) in stored
            .receipts
            .into_iter()
            .filter(|(call, _)| stored.clients.contains_key(&call.client))
        {
            let proof = match receipt {
                StoredReceipt::Reply(reply) => Proof::Reply(reply),
                StoredReceipt::Delivery(serial) => {
                    let Some(slot) = engine.store.find_serial(serial) else { continue };
                    Proof::Delivery(slot)
                }
                StoredReceipt::Deliveries(serials) => Proof::Deliveries(
                    serials
                        .into_iter()
                        .filter_map(|serial| engine.store.find_serial(serial))
                        .collect(),
                ),
            };
            for slot in proof.slots() {
                engine.store.relock(*slot, |locks| locks.hold = Some(Hold::Delivered(call)));
            }
            engine.clients[call.client].latest_request = call.request;
            engine.clients[call.client]
                .receipts
                .insert(call.request, Receipt { proof, is_stored: true });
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
        for key in stored.clients.into_keys() {
            if must_forget_clients {
                engine.forget(key);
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
    pub fn begin_snapshot(&self) -> (Vec<Effect>, Cursor) {
        let mut effects = vec![Effect::Started(self.run)];
        effects.extend(self.time_and_type_effects());
        effects.extend(
            self.credentials.rotated.clone().map(|keyring| Effect::Rotated(Box::new(keyring))),
        );
        for (client, state) in self.clients.iter() {
            effects.push(Effect::Joined(client, state.member));
            let stored = state.receipts.iter().filter(|(_, receipt)| receipt.is_stored);
            effects.extend(stored.map(|(request, receipt)| {
                receipt.proof.effect(super::CallKey { client, request: *request }, &self.store)
            }));
        }
        effects.extend(self.registrations.effects());
        effects.extend(self.outcomes.effects());
        effects.extend(self.pending_effects());
        (effects, Cursor { next: Serial::MIN, end: self.next_serial })
    }

    pub(super) fn time_and_type_effects(&self) -> impl Iterator<Item = Effect> {
        let types = self.store.listings().map(|listing| listing.effect());
        self.ages
            .effects(self.next_serial)
            .chain([Effect::Reached(self.now, self.next_serial)])
            .chain(types)
    }

    /// The next stored entries, as they are now: about `bytes` of them, and at least one.
    pub fn continue_snapshot(&self, cursor: &mut Cursor, bytes: usize) -> Vec<Effect> {
        let (mut effects, mut seen) = (Vec::new(), 0);
        for slot in self.store.in_order(cursor.next..cursor.end) {
            let record = self.store.record(slot);
            if seen >= bytes {
                cursor.next = record.serial;
                return effects;
            }
            // Counting more than the values bounds the number of entries too.
            seen += record.value_bytes() + 8 * STORED_OVERHEAD;
            if record.is_stored() {
                effects.extend(self.store.added(slot));
            }
        }
        cursor.next = cursor.end;
        effects
    }
}
