//! One registration for events. Other parts read this, and change it only through `Registrations`.

use space_core::condition::EncodedTemplate;
use space_core::ids::{Epoch, Serial};
use space_core::wire::Interest;

use super::backlog::Backlog;
use crate::engine::ids::{ClientKey, WaiterId};
use crate::engine::store::Lineage;
use crate::engine::time::Time;
use crate::engine::waiting::WatchKeys;

/// What a registration is made from, and what is stored of it.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredRegistration {
    pub epoch: Epoch,
    pub client: ClientKey,
    pub templates: Vec<EncodedTemplate>,
    pub interest: Interest,
    pub deadline: Time,
    pub sequence: u64,
}

/// Sorts the registrations of one template, so that an uncommitted write meets only its family's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Audience {
    pub subject: Subject,
    pub family: Option<Serial>,
    pub registration: Serial,
}

/// What a registration must be shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Writes,
    /// Each change in who may read or take an entry.
    Availability,
    Nothing,
}

impl Audience {
    pub(super) fn new(registration: Serial, interest: Interest, under: Option<&Lineage>) -> Self {
        let subject = match interest {
            Interest::Writes => Subject::Writes,
            Interest::Visibility | Interest::Availability => Subject::Availability,
            Interest::Contents => Subject::Nothing,
        };
        Self { subject, family: under.map(Lineage::root), registration }
    }
}

#[derive(Debug)]
pub struct Registration {
    pub(super) epoch: Epoch,
    pub client: ClientKey,
    pub interest: Interest,
    pub under: Option<Lineage>,
    /// Empty once it hears no more, and only lingers for its backlog to be fetched.
    pub(super) watches: WatchKeys,
    pub deadline: Time,
    pub(super) backlog: Backlog,
    pub listener: Option<WaiterId>,
    /// The sequence number that a restart would go on from. `None` under a transaction.
    pub(super) stored_sequence: Option<u64>,
}

impl Registration {
    /// Whether it outlasts a restart.
    pub fn is_stored(&self) -> bool {
        self.stored_sequence.is_some()
    }

    pub(super) fn audience(&self, serial: Serial) -> Audience {
        Audience::new(serial, self.interest, self.under.as_ref())
    }

    /// Does nothing unless it is stored.
    pub(super) fn set_stored_sequence(&mut self, sequence: u64) {
        self.stored_sequence = self.stored_sequence.and(Some(sequence));
    }
}
