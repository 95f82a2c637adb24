//! Views: the entries as they were at one moment, for exports and backups.

use std::collections::BTreeMap;

use space_core::ids::{LeaseId, Serial};
use space_core::wire::{EntryState, Saved};

use super::record::charge_for;
use crate::engine::cost::{Budget, spend};
use crate::engine::ids::ClientKey;
use crate::engine::time::Time;

/// One entry at one moment.
#[derive(Clone, Debug)]
pub struct EntryCopy {
    pub saved: Saved,
    pub id: LeaseId,
    pub state: EntryState,
    pub holder: Option<Serial>,
}

impl EntryCopy {
    fn bytes(&self) -> usize {
        charge_for(self.saved.entry.body().len())
    }

    /// What it comes to once its holder's fate has reached it. `None` if it is then gone.
    pub(super) fn meet(mut self, fates: &Fates) -> Option<Self> {
        use EntryState::{Available, Delayed, Prepared, Taken, Uncommitted};
        match (self.holder.and_then(|holder| fates.get(&holder)), self.state) {
            (None, _) => {}
            (Some(Fate::Undecided), Prepared) => self.state = Uncommitted,
            (Some(Fate::Undecided), _) => {}
            (Some(Fate::Committed), Taken) | (Some(Fate::Aborted), Prepared | Uncommitted) => {
                return None;
            }
            _ => {
                (self.state, self.holder) =
                    (if self.saved.due.is_some() { Delayed } else { Available }, None)
            }
        }
        Some(self)
    }
}

/// What has become of a transaction whose entries do not show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Its writes are stored as if it were prepared, but it is not.
    Undecided,
    Committed,
    Aborted,
}

pub type Fates = BTreeMap<Serial, Fate>;

/// The entries as they were when it was opened. It keeps a copy of each that changes before the
/// scan has passed it.
#[derive(Debug)]
pub struct View {
    /// Later serials are not in it.
    pub id: LeaseId,
    pub(super) opened: Time,
    pub(super) fates: Fates,
    /// The client has all before this.
    from: Serial,
    pub(super) kept: BTreeMap<Serial, EntryCopy>,
    bytes: usize,
}

impl View {
    fn new(id: LeaseId, opened: Time, fates: Fates) -> Self {
        Self { id, opened, fates, from: Serial::MIN, kept: BTreeMap::new(), bytes: 0 }
    }

    /// False if it has passed that place already.
    fn advance(&mut self, from: Serial) -> bool {
        self.bytes -=
            self.kept.extract_if(..from, |_, _| true).map(|(_, copy)| copy.bytes()).sum::<usize>();
        self.from = self.from.max(from);
        self.from == from
    }
}

/// At most one for each client.
#[derive(Debug, Default)]
pub struct Views {
    by_client: BTreeMap<ClientKey, View>,
    /// What ended views had kept. It is freed in slices.
    debris: Vec<BTreeMap<Serial, EntryCopy>>,
}

impl Views {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.by_client.values().map(|view| view.bytes).sum()
    }

    /// A reader that has stalled must not make the server hold more and more, so the largest views end.
    #[inline]
    pub fn fit(&mut self, room: usize) {
        while self.bytes() > room
            && let Some((&largest, _)) = self.by_client.iter().max_by_key(|(_, view)| view.bytes)
        {
            self.close(largest);
        }
    }

    #[inline]
    pub fn has_debris(&self) -> bool {
        !self.debris.is_empty()
    }

    pub fn free_debris(&mut self, budget: Budget) {
        while !budget.is_spent()
            && let Some(kept) = self.debris.last_mut()
        {
            spend(2);
            if kept.pop_first().is_none() {
                self.debris.pop();
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }

    pub fn clients(&self) -> impl ExactSizeIterator<Item = ClientKey> {
        self.by_client.keys().copied()
    }

    pub fn get(&self, client: ClientKey) -> Option<&View> {
        self.by_client.get(&client)
    }

    pub fn open(&mut self, client: ClientKey, id: LeaseId, now: Time, fates: Fates) {
        self.by_client.insert(client, View::new(id, now, fates));
    }

    pub fn close_all(&mut self) {
        self.debris.extend(std::mem::take(&mut self.by_client).into_values().map(|view| view.kept));
    }

    pub fn close(&mut self, client: ClientKey) {
        self.debris.extend(
            self.by_client.remove(&client).map(|view| view.kept).filter(|kept| !kept.is_empty()),
        );
    }

    /// Frees what the client has fetched. False if the view is gone, or is past `from` already.
    pub fn advance(&mut self, client: ClientKey, id: LeaseId, from: Serial) -> bool {
        self.by_client.get_mut(&client).is_some_and(|view| view.id == id && view.advance(from))
    }

    /// Keeps an entry that is about to change, for each view that has yet to send it.
    pub(super) fn keep(&mut self, copy: EntryCopy) {
        let (views, serial) = (&mut self.by_client, copy.id.serial);
        for view in views.values_mut().filter(|view| (view.from..view.id.serial).contains(&serial))
        {
            view.kept.entry(serial).or_insert_with(|| {
                spend(4);
                view.bytes += copy.bytes();
                copy.clone()
            });
        }
    }
}
