//! The effects that store what the other parts hold now.

use space_core::RawEntry;
use space_core::ids::{LeaseId, Serial};

use super::effects::Effect;
use crate::engine::clients::ReceiptKind;
use crate::engine::events::StoredRegistration;
use crate::engine::ids::CallKey;
use crate::engine::store::{Ages, Lineage, Marks, Record, ShapeNews, Slot, Store};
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
            ReceiptKind::Done | ReceiptKind::Written(_) | ReceiptKind::Reply(_) => {
                Self::Answered(call, receipt.reply(store))
            }
            ReceiptKind::Delivery(slot) | ReceiptKind::Job(slot) => {
                Self::Delivered(call, serial(slot))
            }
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

    /// What stores a staged transaction, apart from its locks.
    pub fn of_staging(serial: Serial, has_committed: Option<bool>) -> impl Iterator<Item = Self> {
        [Self::Staging(serial)]
            .into_iter()
            .chain(has_committed.map(|has_committed| Self::Concluded(serial, has_committed)))
    }

    pub fn of_lock(holder: &Lineage, record: &Record) -> Option<Self> {
        Some(Self::Locked(holder.own(), record.serial, record.locks()?.strongest(holder)))
    }

    /// What stores a top-level transaction that this space can no longer abort, with its locks if the `store` is given.
    pub fn of_bound(transaction: &Transaction, store: Option<&Store>) -> Vec<Self> {
        let (id, serial) = (&transaction.id, transaction.lineage.own());
        if let Role::Manager(manager) = &transaction.role {
            return manager
                .participants()
                .keys()
                .map(|name| Self::HandedOver(id.clone(), name.clone()))
                .collect();
        }
        let locks = transaction
            .holdings
            .entries
            .iter()
            .map_while(|(_, slot)| Self::of_lock(&transaction.lineage, store?.record(slot)));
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
