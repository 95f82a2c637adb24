//! What a history of effects comes to.

use std::collections::{BTreeMap, VecDeque};

use hashbrown::HashMap;
use space_core::ids::{LeaseId, Level, RequestId, Serial};
use space_core::keyed::Keyed;
use space_core::shape::Shape;
use space_core::wire::{ParticipantName, Reply};
use space_core::{RawEntry, SpaceId, TransactionId};

use super::effects::{Effect, Format, Run};
use super::staged::Staged;
use super::stored_entries::{StoredEntries, StoredEntry};
use crate::engine::clients::{ClientProfile, Keyring, NamedTokens, Placement};
use crate::engine::ending::Ending;
use crate::engine::events::StoredRegistration;
use crate::engine::ids::{CallKey, ClientKey};
use crate::engine::store::{Ages, Kinds, Lock, Marks};
use crate::engine::time::{ClockOffset, Time};

#[derive(Clone, Debug, PartialEq)]
pub enum StoredReceipt {
    Reply(Reply),
    Delivery(Serial),
    Deliveries(Vec<Serial>),
}

/// A transaction that waits for word from elsewhere.
#[derive(Clone, Debug, PartialEq)]
pub enum Pending {
    Prepared(TransactionId, BTreeMap<Serial, Lock>),
    HandedOver(TransactionId, ParticipantName),
    Decided(TransactionId, Vec<ParticipantName>),
}

/// A snapshot is taken while the space changes, and the log is then replayed over it from the
/// moment at which it began. So applying an effect that has been applied already changes nothing,
/// and neither does one about something that is gone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stored {
    pub run: Option<Run>,
    /// The oldest format that can hold all effects so far.
    pub format: Format,
    pub stopped: bool,
    pub time: Time,
    /// `None` until the wall clock has first stepped.
    pub clock_offset: Option<ClockOffset>,
    pub next_serial: Serial,
    pub entries: StoredEntries,
    /// Only of entries that have any.
    pub marks: BTreeMap<Serial, Marks>,
    pub registrations: BTreeMap<Serial, StoredRegistration>,
    pub clients: BTreeMap<ClientKey, ClientProfile>,
    pub receipts: BTreeMap<CallKey, StoredReceipt>,
    /// Oldest first.
    pub endings: VecDeque<(Level, Ending)>,
    /// For each manager, the greatest id whose ending may have been forgotten.
    pub forgot: BTreeMap<SpaceId, Level>,
    pub pending: BTreeMap<Serial, Pending>,
    pub staged: BTreeMap<Serial, Staged>,
    pub ages: Ages,
    pub keyring: Option<Keyring>,
    pub named_tokens: NamedTokens,
    pub placement: Placement,
    /// Each record defines its shapes anew. All entries share the copy that is here.
    pub shapes: HashMap<Keyed<Shape>, Kinds>,
}

impl Stored {
    pub fn apply(&mut self, effect: Effect) {
        self.format = self.format.max(effect.format());
        match effect {
            Effect::Seen(shape, kinds) => drop(self.shapes.insert(shape, *kinds)),
            Effect::Unseen(shape) => drop(self.shapes.remove(&shape)),
            Effect::Rotated(keyring) => self.keyring = Some(*keyring),
            Effect::TokenCreated(token) => self.named_tokens.insert(*token),
            Effect::TokenRevoked(id) => self.named_tokens.remove(id),
            Effect::Partitioned(layout) => self.placement.layout = Some(*layout),
            Effect::Ruled(type_name, rule) => drop(self.placement.rules.insert(type_name, rule)),
            Effect::Reached(time, serial) => {
                if serial > self.next_serial {
                    self.ages.note(self.next_serial, time.max(self.time));
                }
                (self.time, self.next_serial) = (self.time.max(time), self.next_serial.max(serial))
            }
            Effect::Started(run) => (self.run, self.stopped) = (Some(run), false),
            Effect::Stopped => self.stopped = true,
            Effect::ClockStepped(offset) => self.clock_offset = Some(offset),
            Effect::Added(LeaseId { epoch, serial }, entry, deadline) => {
                let shape = match self.shapes.get_key_value(entry.shape()) {
                    Some((shared, _)) => shared.clone(),
                    None => self
                        .shapes
                        .entry(entry.shape().clone())
                        .insert(Kinds::default())
                        .key()
                        .clone(),
                };
                let entry = RawEntry::from_parts(shape, entry.body().clone());
                self.entries.insert(serial, StoredEntry { epoch, entry, deadline });
                self.marks.remove(&serial);
            }
            Effect::Removed(serial) => {
                self.entries.remove(serial);
                self.marks.remove(&serial);
                self.registrations.remove(&serial);
            }
            Effect::Marked(serial, marks)
                if marks != Marks::default() && self.entries.get_mut(serial).is_some() =>
            {
                self.marks.insert(serial, marks);
            }
            Effect::Marked(serial, _) => _ = self.marks.remove(&serial),
            Effect::DeliveredMany(call, entries) => {
                drop(self.receipts.insert(call, StoredReceipt::Deliveries(entries)))
            }
            Effect::Renewed(serial, deadline) => {
                self.entries
                    .get_mut(serial)
                    .into_iter()
                    .for_each(|entry| entry.deadline = deadline);
                self.registrations
                    .entry(serial)
                    .and_modify(|registration| registration.deadline = deadline);
            }
            Effect::Registered {
                id: LeaseId { epoch, serial },
                client,
                templates,
                interest,
                deadline,
                sequence,
            } => {
                self.registrations.insert(
                    serial,
                    StoredRegistration { epoch, client, templates, interest, deadline, sequence },
                );
            }
            Effect::Joined(client, member) => {
                self.clients.insert(client, member);
            }
            Effect::Left(client) => {
                self.clients.remove(&client);
                self.release(client, RequestId(0), RequestId(u64::MAX));
            }
            Effect::Answered(call, reply) => {
                drop(self.receipts.insert(call, StoredReceipt::Reply(reply)))
            }
            Effect::Delivered(call, entry) => {
                drop(self.receipts.insert(call, StoredReceipt::Delivery(entry)))
            }
            Effect::Released(client, first, last) => self.release(client, first, last),
            Effect::Ended(level, ending) => self.endings.push_back((level, ending)),
            Effect::Forgot(level) => {
                _ = self
                    .forgot
                    .entry(level.manager)
                    .and_modify(|greatest| *greatest = level.max(*greatest))
                    .or_insert(level)
            }
            Effect::Prepared(serial, id) => {
                drop(self.pending.insert(serial, Pending::Prepared(id, BTreeMap::new())))
            }
            Effect::Locked(transaction, entry, lock) => {
                if let Some(Staged { locks, .. }) = self.staged.get_mut(&transaction) {
                    locks.insert(entry, lock);
                } else if let Some(Pending::Prepared(_, locks)) = self.pending.get_mut(&transaction)
                {
                    locks.insert(entry, lock);
                }
            }
            Effect::Staging(serial) => _ = self.staged.entry(serial).or_default(),
            Effect::Concluded(serial, has_committed) => {
                self.staged
                    .entry(serial)
                    .and_modify(|staged| staged.has_committed = Some(has_committed));
            }
            Effect::Unstaged(serial) => {
                let removed =
                    self.staged.remove(&serial).into_iter().flat_map(Staged::into_removed);
                removed.for_each(|entry| self.apply(Effect::Removed(entry)));
            }
            Effect::HandedOver(id, name) => {
                drop(self.pending.insert(id.lease().serial, Pending::HandedOver(id, name)))
            }
            Effect::Decided(id, names) => {
                drop(self.pending.insert(id.lease().serial, Pending::Decided(id, names)))
            }
            Effect::Resolved(serial) => drop(self.pending.remove(&serial)),
        }
    }

    /// For an entry that is added, but kept elsewhere.
    #[cfg(feature = "cli")]
    pub fn note_shape_of(&mut self, entry: &RawEntry) {
        if !self.shapes.contains_key(entry.shape()) {
            self.shapes.insert(entry.shape().clone(), Kinds::default());
        }
    }

    /// No serial from this one on is in use, even if their stored count has been lost to damage.
    pub fn first_free_serial(&self) -> Serial {
        let lasts = [
            self.registrations.last_key_value().map(|(last, _)| *last),
            self.pending.last_key_value().map(|(last, _)| *last),
            self.entries.last_serial(),
        ];
        lasts
            .into_iter()
            .flatten()
            .map(|last| Serial(last.0 + 1))
            .fold(self.next_serial, Serial::max)
    }

    /// How many entries a staged transaction has written, if it has neither ended nor been prepared.
    pub fn undecided_writes(&self, serial: Serial) -> usize {
        let is_open = |staged: &&Staged| {
            staged.has_committed.is_none() && !self.pending.contains_key(&serial)
        };
        let locks = self
            .staged
            .get(&serial)
            .filter(is_open)
            .into_iter()
            .flat_map(|staged| staged.locks.values());
        locks.filter(|lock| **lock == Lock::Wrote).count()
    }

    /// Does to the staged transactions what a crash does. Gives each, and whether it lives on since it is prepared.
    pub fn settle_staged(&mut self) -> Vec<(Serial, bool)> {
        let serials: Vec<_> = self.staged.keys().copied().collect();
        let settle = |serial| match self.pending.get_mut(&serial) {
            Some(Pending::Prepared(_, locks)) => {
                *locks = self.staged.remove(&serial).unwrap_or_default().locks;
                (serial, true)
            }
            _ => {
                self.apply(Effect::Unstaged(serial));
                (serial, false)
            }
        };
        serials.into_iter().map(settle).collect()
    }

    fn release(&mut self, client: ClientKey, first: RequestId, last: RequestId) {
        let calls =
            CallKey { client, request: first }..=CallKey { client, request: last.max(first) };
        self.receipts.extract_if(calls, |_, _| true).for_each(drop);
    }

    /// The engine's time at a start, when the wall clock says `wall`. It is never before the stored time.
    pub fn time_at(&self, wall: Time) -> Time {
        match self.clock_offset.unwrap_or_default() {
            // A clock that had been set back may have been put right since. That must cut no lease short.
            ClockOffset(..0) if wall >= self.time => wall,
            offset => offset.to_engine(wall).max(self.time),
        }
    }

    /// Whether effects that were acknowledged may be missing, so that no receipt can be trusted to be there.
    pub fn may_have_lost_effects(&self) -> bool {
        self.run.is_some_and(|run| run.relaxed) && !self.stopped
    }

    /// What stores the time, the ages, the types and their places again.
    #[cfg(feature = "cluster")]
    pub fn time_and_type_effects(&self) -> impl Iterator<Item = Effect> {
        let types = self
            .shapes
            .iter()
            .map(|(shape, kinds)| Effect::Seen(shape.clone(), Box::new(kinds.clone())));
        let offset = self.clock_offset.map(Effect::ClockStepped);
        Effect::of_time(&self.ages, self.time, self.next_serial)
            .chain(offset)
            .chain(types)
            .chain(Effect::of_placement(&self.placement))
    }

    /// What stores the prepared transactions again, apart from their entries.
    #[cfg(feature = "cluster")]
    pub fn prepared_effects(&self) -> Vec<Effect> {
        let mut effects = Vec::new();
        for (serial, pending) in &self.pending {
            if let Pending::Prepared(id, locks) = pending {
                effects.push(Effect::Prepared(*serial, id.clone()));
                effects.extend(
                    locks.iter().map(|(entry, lock)| Effect::Locked(*serial, *entry, *lock)),
                );
            }
        }
        effects
    }

    /// For a state that is kept for long, and never read by an engine.
    #[cfg(feature = "cluster")]
    pub fn forget_old_endings(&mut self, most: usize) {
        while self.endings.len() > most
            && let Some((level, _)) = self.endings.pop_front()
        {
            self.apply(Effect::Forgot(level));
        }
    }

    /// What gives the same state when it is applied to an empty one.
    #[cfg(feature = "cluster")]
    pub fn into_effects(mut self) -> impl Iterator<Item = Effect> {
        let mut effects: Vec<_> = self.run.map(Effect::Started).into_iter().collect();
        effects.extend(self.stopped.then_some(Effect::Stopped));
        effects.extend(self.time_and_type_effects().chain(self.prepared_effects()));
        effects.extend(Effect::of_tokens(&self.named_tokens));
        effects.extend(self.keyring.map(|keyring| Effect::Rotated(Box::new(keyring))));
        effects.extend(
            self.clients.into_iter().map(|(client, member)| Effect::Joined(client, member)),
        );
        effects.extend(self.receipts.into_iter().map(|(call, receipt)| match receipt {
            StoredReceipt::Reply(reply) => Effect::Answered(call, reply),
            StoredReceipt::Delivery(serial) => Effect::Delivered(call, serial),
            StoredReceipt::Deliveries(serials) => Effect::DeliveredMany(call, serials),
        }));
        effects.extend(
            self.registrations
                .into_iter()
                .map(|(serial, stored)| Effect::registered(serial, stored)),
        );
        effects
            .extend(self.endings.into_iter().map(|(level, ending)| Effect::Ended(level, ending)));
        effects.extend(self.forgot.into_values().map(Effect::Forgot));
        effects.extend(self.pending.into_values().filter_map(|pending| match pending {
            Pending::Prepared(..) => None,
            Pending::HandedOver(id, name) => Some(Effect::HandedOver(id, name)),
            Pending::Decided(id, names) => Some(Effect::Decided(id, names)),
        }));
        let staged =
            self.staged.into_iter().flat_map(|(serial, Staged { locks, has_committed })| {
                let locked =
                    locks.into_iter().map(move |(entry, lock)| Effect::Locked(serial, entry, lock));
                Effect::of_staging(serial, has_committed).chain(locked)
            });
        let entries = self.entries.into_entries().flat_map(
            move |(serial, StoredEntry { epoch, entry, deadline })| {
                Effect::entry(
                    LeaseId { epoch, serial },
                    entry,
                    deadline,
                    self.marks.remove(&serial).unwrap_or_default(),
                )
            },
        );
        effects.into_iter().chain(staged).chain(entries)
    }

    /// The entries that a start would keep: those that have not expired, nor been sent to a take.
    #[cfg(feature = "cli")]
    pub fn into_available_entries(
        mut self,
        now: Time,
    ) -> impl Iterator<Item = (Serial, StoredEntry, Marks)> {
        self.settle_staged();
        for receipt in self.receipts.values() {
            match receipt {
                StoredReceipt::Reply(_) => {}
                StoredReceipt::Delivery(serial) => self.entries.remove(*serial),
                StoredReceipt::Deliveries(serials) => {
                    serials.iter().for_each(|serial| self.entries.remove(*serial))
                }
            }
        }
        let live = self.entries.into_entries().filter(move |(_, entry)| entry.deadline > now);
        live.map(move |(serial, entry)| {
            (serial, entry, self.marks.remove(&serial).unwrap_or_default())
        })
    }
}
