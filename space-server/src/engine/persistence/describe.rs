//! The effects that store what the other parts hold now.

use space_core::RawEntry;
use space_core::ids::{LeaseId, Serial};

use super::effects::Effect;
use crate::engine::clients::ReceiptKind;
use crate::engine::events::StoredRegistration;
use crate::engine::ids::CallKey;
use crate::engine::store::{Ages, Marks, Record, ShapeNews, Slot, Store};
use crate::engine::time::Time;
use crate::engine::transactions::{Completion, Role, Transaction};

impl Effect {
    /// What stores an entry.
    pub fn entry(
        id: LeaseId,
        entry: RawEntry,
        deadline: Time,
        marks: Marks,
    ) -> impl Iterator<Item = Self> {
        let marked = (marks != Marks::default()).then(|| Self::Marked(id.serial, marks));
        [Self::Added(id, entry, deadline)].into_iter().chain(marked)
    }

    pub fn of_entry(store: &Store, slot: Slot) -> impl Iterator<Item = Self> + use<> {
        let &Record { epoch, serial, deadline, .. } = store.record(slot);
        Self::entry(LeaseId { epoch, serial }, store.entry(slot), deadline, store.marks(slot))
    }

    /// The time, and when each serial was given out.
    pub fn of_time(ages: &Ages, now: Time, next: Serial) -> impl Iterator<Item = Self> {
        ages.stretches(next).chain([(now, next)]).map(|(time, serial)| Self::Reached(time, serial))
    }

    pub fn of_receipt(call: CallKey, receipt: &ReceiptKind, store: &Store) -> Self {
        let serial = |slot: &Slot| store.record(*slot).serial;
        match receipt {
            ReceiptKind::Reply(reply) => Self::Answered(call, reply.clone()),
            ReceiptKind::Delivery(slot) => Self::Delivered(call, serial(slot)),
            ReceiptKind::Deliveries(slots) => {
                Self::DeliveredMany(call, slots.iter().map(serial).collect())
            }
        }
    }

    pub fn registered(serial: Serial, stored: StoredRegistration) -> Self {
        let StoredRegistration { epoch, client, templates, interest, deadline, sequence } = stored;
        Self::Registered {
            id: LeaseId { epoch, serial },
            client,
            templates,
            interest,
            deadline,
            sequence,
        }
    }

    pub fn of_completion(completion: &Completion) -> Self {
        Self::Decided(completion.id.clone(), completion.unconfirmed.iter().cloned().collect())
    }

    /// What stores a top-level transaction that this space can no longer abort.
    pub fn of_bound(transaction: &Transaction, store: &Store) -> Vec<Self> {
        let (id, serial) = (&transaction.id, transaction.lineage.own());
        if let Role::Manager(manager) = &transaction.role {
            return manager
                .participants()
                .keys()
                .map(|name| Self::HandedOver(id.clone(), name.clone()))
                .collect();
        }
        let locks = transaction.entries.iter().filter_map(|slot| {
            let record = store.record(slot);
            Some(Self::Locked(
                serial,
                record.serial,
                record.locks()?.strongest(&transaction.lineage),
            ))
        });
        [Self::Prepared(serial, id.clone())].into_iter().chain(locks).collect()
    }
}

impl From<ShapeNews> for Effect {
    fn from(news: ShapeNews) -> Self {
        match news {
            ShapeNews::Seen(shape, kinds) => Self::Seen(shape, kinds),
            ShapeNews::Unseen(shape) => Self::Unseen(shape),
        }
    }
}
