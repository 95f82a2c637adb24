//! What a history of effects comes to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashSet;
use space_core::__private::{
    EncodedTemplate, Epoch, Keyed, LeaseId, Reply, RequestId, Serial, Shape,
};
use space_core::RawEntry;

use super::effects::{Effect, Member, Run};
use super::time::Time;
use super::{CallKey, ClientKey};

#[derive(Clone, Debug, PartialEq)]
pub struct StoredEntry {
    pub epoch: Epoch,
    pub entry: RawEntry,
    pub deadline: Time,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StoredRegistration {
    pub epoch: Epoch,
    pub client: ClientKey,
    pub template: EncodedTemplate,
    pub deadline: Time,
    pub sequence: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum StoredReceipt {
    Reply(Reply),
    Delivery(Serial),
}

/// A snapshot is taken while the space changes, and the log is then replayed over it from the
/// moment at which it began. So applying an effect that has been applied already changes nothing,
/// and neither does one about something that is gone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stored {
    pub run: Option<Run>,
    pub stopped: bool,
    pub time: Time,
    pub next_serial: Serial,
    pub entries: BTreeMap<Serial, StoredEntry>,
    pub registrations: BTreeMap<Serial, StoredRegistration>,
    pub clients: BTreeMap<ClientKey, Member>,
    pub receipts: BTreeMap<CallKey, StoredReceipt>,
    pub committed: BTreeSet<LeaseId>,
    pub forgot: Option<LeaseId>,
    /// Each record defines its shapes anew. This keeps one copy of each.
    shapes: HashSet<Keyed<Shape>>,
}

impl Stored {
    pub fn apply(&mut self, effect: Effect) {
        match effect {
            Effect::Reached(time, serial) => {
                (self.time, self.next_serial) = (self.time.max(time), self.next_serial.max(serial))
            }
            Effect::Started(run) => (self.run, self.stopped) = (Some(run), false),
            Effect::Stopped => self.stopped = true,
            Effect::Added(LeaseId { epoch, serial }, entry, deadline) => {
                let shape = self.shapes.get_or_insert_with(entry.shape(), Keyed::clone).clone();
                let entry = RawEntry::from_parts(shape, Arc::clone(entry.body()));
                self.entries.insert(serial, StoredEntry { epoch, entry, deadline });
            }
            Effect::Removed(serial) => {
                self.entries.remove(&serial);
                self.registrations.remove(&serial);
            }
            Effect::Renewed(serial, deadline) => {
                self.entries.entry(serial).and_modify(|entry| entry.deadline = deadline);
                self.registrations
                    .entry(serial)
                    .and_modify(|registration| registration.deadline = deadline);
            }
            Effect::Registered {
                id: LeaseId { epoch, serial },
                client,
                template,
                deadline,
                sequence,
            } => {
                self.registrations.insert(
                    serial,
                    StoredRegistration { epoch, client, template, deadline, sequence },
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
            Effect::Committed(id) => drop(self.committed.insert(id)),
            Effect::Forgot(id) => self.forgot = self.forgot.max(Some(id)),
        }
    }

    fn release(&mut self, client: ClientKey, first: RequestId, last: RequestId) {
        let calls =
            CallKey { client, request: first }..=CallKey { client, request: last.max(first) };
        self.receipts.extract_if(calls, |_, _| true).for_each(drop);
    }

    /// Whether effects that were acknowledged may be missing, so that no receipt can be trusted to be there.
    pub fn may_have_lost_effects(&self) -> bool {
        self.run.is_some_and(|run| run.relaxed) && !self.stopped
    }

    /// The entries that a start would offer: all but those that a take has been sent.
    pub fn into_available_entries(mut self) -> impl Iterator<Item = (Serial, StoredEntry)> {
        for receipt in self.receipts.values() {
            if let StoredReceipt::Delivery(serial) = receipt {
                self.entries.remove(serial);
            }
        }
        self.entries.into_iter()
    }
}
