//! What is kept of a call that was carried out, until its client acknowledges it.

use space_core::ids::LeaseId;
use space_core::wire::{Grant, Reply};

use crate::engine::store::{Record, Slot, Store};

/// Kept for a call that was carried out, so that sending it again only repeats the answer.
#[derive(Debug)]
pub struct Receipt {
    pub kind: ReceiptKind,
    pub is_stored: bool,
}

#[derive(Debug)]
pub enum ReceiptKind {
    /// The two commonest replies are kept apart, so that a receipt is small.
    Done,
    Written(Grant),
    Reply(Box<Reply>),
    /// The entry stays in its slot, and so keeps its place and lease.
    Delivery(Slot),
    Deliveries(Vec<Slot>),
    /// A delivery to a worker that asks which attempt it is.
    Job(Slot),
}

/// About what a receipt takes in a list that is half full, or with its boxed reply.
const RECEIPT_BYTES: usize = 144;

impl From<Reply> for ReceiptKind {
    #[inline]
    fn from(reply: Reply) -> Self {
        match reply {
            Reply::Done => Self::Done,
            Reply::Written(grant) => Self::Written(grant),
            other => Self::Reply(Box::new(other)),
        }
    }
}

impl ReceiptKind {
    /// About what it takes, beside the entries that are still in the store.
    #[inline]
    pub fn bytes(&self) -> usize {
        let lists = match self {
            Self::Reply(reply) => match &**reply {
                Reply::AllWritten(grants) => size_of_val(&grants[..]),
                Reply::Renewed(leases) => size_of_val(&leases[..]),
                Reply::Updated(old, _) => old.body().len(),
                _ => 0,
            },
            other => size_of_val(other.slots()),
        };
        RECEIPT_BYTES + lists
    }

    /// The entries that were taken.
    pub fn slots(&self) -> &[Slot] {
        match self {
            Self::Done | Self::Written(_) | Self::Reply(_) => &[],
            Self::Delivery(slot) | Self::Job(slot) => std::slice::from_ref(slot),
            Self::Deliveries(slots) => slots,
        }
    }

    #[inline(always)]
    pub fn reply(&self, store: &Store) -> Reply {
        match self {
            Self::Done => Reply::Done,
            Self::Written(grant) => Reply::Written(*grant),
            Self::Reply(reply) => Reply::clone(reply),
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
