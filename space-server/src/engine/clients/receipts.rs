//! What is kept of a call that was carried out, until its client acknowledges it.

use space_core::ids::LeaseId;
use space_core::wire::Reply;

use crate::engine::store::{Record, Slot, Store};

/// Kept for a call that was carried out, so that sending it again only repeats the answer.
#[derive(Debug)]
pub struct Receipt {
    pub kind: ReceiptKind,
    pub is_stored: bool,
}

#[derive(Debug)]
pub enum ReceiptKind {
    Reply(Reply),
    /// The entry stays in its slot, and so keeps its place and lease.
    Delivery(Slot),
    Deliveries(Vec<Slot>),
    /// A delivery to a worker that asks which attempt it is.
    Job(Slot),
}

impl ReceiptKind {
    /// About what it takes, beside the entries that are still in the store.
    #[inline]
    pub fn bytes(&self) -> usize {
        let lists = match self {
            Self::Reply(Reply::AllWritten(grants)) => size_of_val(&grants[..]),
            Self::Reply(Reply::Renewed(leases)) => size_of_val(&leases[..]),
            Self::Reply(Reply::Updated(old, _)) => old.body().len(),
            other => size_of_val(other.slots()),
        };
        2 * size_of::<Receipt>() + lists
    }

    /// The entries that were taken.
    pub fn slots(&self) -> &[Slot] {
        match self {
            Self::Reply(_) => &[],
            Self::Delivery(slot) | Self::Job(slot) => std::slice::from_ref(slot),
            Self::Deliveries(slots) => slots,
        }
    }

    pub fn reply(&self, store: &Store) -> Reply {
        match self {
            Self::Reply(reply) => reply.clone(),
            Self::Delivery(slot) => Reply::Entry(store.entry(*slot)),
            Self::Job(slot) => {
                let Record { epoch, serial, .. } = *store.record(*slot);
                Reply::Job(
                    store.entry(*slot),
                    LeaseId { epoch, serial },
                    store.marks(*slot).attempts,
                )
            }
            Self::Deliveries(slots) => {
                Reply::Entries(slots.iter().map(|slot| store.entry(*slot)).collect())
            }
        }
    }
}
