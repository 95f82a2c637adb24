//! Views: the entries as they were at one moment, for exports and backups.

use std::collections::BTreeMap;

use space_core::ids::{LeaseId, Serial};
use space_core::wire::{EntryState, Saved};

use super::record::ENTRY_OVERHEAD;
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
        self.saved.entry.body().len() + ENTRY_OVERHEAD
    }
}

/// The entries as they were when it was opened. It keeps a copy of each that changes before the
/// scan has passed it.
#[derive(Debug)]
pub struct View {
    /// Later serials are not in it.
    pub id: LeaseId,
    pub(super) opened: Time,
    /// The client has all before this.
    from: Serial,
    pub(super) kept: BTreeMap<Serial, EntryCopy>,
    bytes: usize,
}

impl View {
    fn new(id: LeaseId, opened: Time) -> Self {
        Self { id, opened, from: Serial::MIN, kept: BTreeMap::new(), bytes: 0 }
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
#[derive(Debug)]
pub struct Views {
    by_client: BTreeMap<ClientKey, View>,
    /// The most that they may keep together.
    max_bytes: usize,
}

impl Views {
    pub fn new(max_bytes: usize) -> Self {
        Self { by_client: BTreeMap::new(), max_bytes }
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

    pub fn open(&mut self, client: ClientKey, id: LeaseId, now: Time) {
        self.by_client.insert(client, View::new(id, now));
    }

    pub fn close_all(&mut self) {
        self.by_client.clear();
    }

    pub fn close(&mut self, client: ClientKey) {
        self.by_client.remove(&client);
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
                view.bytes += copy.bytes();
                copy.clone()
            });
        }
        // A reader that has stalled must not make the server hold more and more.
        while views.values().map(|view| view.bytes).sum::<usize>() > self.max_bytes
            && let Some((&largest, _)) = views.iter().max_by_key(|(_, view)| view.bytes)
        {
            views.remove(&largest);
        }
    }
}
