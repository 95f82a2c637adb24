//! One registration for events. Other parts read this, and change it only through `Registrations`.

use smallvec::SmallVec;
use space_core::condition::EncodedTemplate;
use space_core::ids::{Epoch, Serial};
use space_core::wire::Interest;

use super::backlog::{Backlog, Moment};
use super::changes::Changes;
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Audience {
    pub subject: Subject,
    /// `None` is everyone.
    pub family: Option<Serial>,
}

/// What a registration must be shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Writes,
    /// Each change in who may read or take an entry.
    Availability,
    Removals,
    /// Those, and commits.
    Snapshots,
    Nothing,
}

impl Audience {
    /// Those that a registration belongs to.
    pub(super) fn of(interest: Interest, under: Option<&Lineage>) -> SmallVec<[Self; 2]> {
        let subject = match interest {
            Interest::Writes => Subject::Writes,
            Interest::Visibility | Interest::Availability => Subject::Availability,
            Interest::Removals => Subject::Removals,
            Interest::Snapshot => Subject::Snapshots,
            Interest::Contents => Subject::Nothing,
        };
        [None]
            .into_iter()
            .chain(under.map(|under| Some(under.root())))
            .map(|family| Self { subject, family })
            .collect()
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
    /// Whether its client has said that it will not renew it.
    pub has_fixed_lease: bool,
    /// It hears of no earlier change.
    pub(super) since: Moment,
    pub(super) backlog: Backlog,
    /// Set for a `Snapshot`.
    pub changes: Option<Box<Changes>>,
    /// For a match set: where the last page that has been made of it ends.
    pub paged_to: Serial,
    pub listener: Option<WaiterId>,
    /// The sequence number that a restart would go on from. `None` under a transaction, and for a `Snapshot`.
    pub(super) stored_sequence: Option<u64>,
}

impl Registration {
    pub(super) fn follows_removals(&self) -> bool {
        matches!(self.interest, Interest::Removals | Interest::Snapshot) && !self.watches.is_empty()
    }

    /// Whether it outlasts a restart.
    pub fn is_stored(&self) -> bool {
        self.stored_sequence.is_some()
    }

    /// Does nothing unless it is stored.
    pub(super) fn set_stored_sequence(&mut self, sequence: u64) {
        self.stored_sequence = self.stored_sequence.and(Some(sequence));
    }
}
