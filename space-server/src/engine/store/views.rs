//! Scans: all entries in order, locked ones too, as they are now or as they were at one moment.
//!
//! A scan uses no index, so an operator's browsing costs an application's lookups nothing.

use std::collections::BTreeMap;

use space_core::__private::{EncodedTemplate, EntryState, LeaseId, Load, Saved, Serial};

use super::locks::Locks;
use super::{ENTRY_OVERHEAD, SLICE, Slot, Store};
use crate::engine::time::Time;

/// The most entries that one page looks at.
const LOOKS: usize = 8 * SLICE;

/// One entry at one moment.
#[derive(Clone, Debug)]
pub struct Picture {
    pub saved: Saved,
    pub id: LeaseId,
    pub state: EntryState,
    pub holder: Option<Serial>,
}

impl Picture {
    fn bytes(&self) -> usize {
        self.saved.entry.body().len() + ENTRY_OVERHEAD
    }
}

/// The entries as they were when it was opened. It keeps a picture of each that changes before the
/// scan has passed it.
#[derive(Debug)]
pub struct View {
    /// Later serials are not in it.
    pub id: LeaseId,
    opened: Time,
    /// The client has all before this.
    from: Serial,
    kept: BTreeMap<Serial, Picture>,
    bytes: usize,
}

impl View {
    pub fn new(id: LeaseId, opened: Time) -> Self {
        Self { id, opened, from: Serial::MIN, kept: BTreeMap::new(), bytes: 0 }
    }

    /// False if it has passed that place already.
    pub fn advance(&mut self, from: Serial) -> bool {
        self.bytes -= self
            .kept
            .extract_if(..from, |_, _| true)
            .map(|(_, picture)| picture.bytes())
            .sum::<usize>();
        self.from = self.from.max(from);
        self.from == from
    }
}

impl Store {
    /// Must come before each change to an entry.
    #[inline]
    pub(super) fn preserve(&mut self, slot: Slot) {
        if !self.views.is_empty() {
            self.keep_picture(slot);
        }
    }

    fn keep_picture(&mut self, slot: Slot) {
        let picture = self.picture(slot);
        let serial = picture.id.serial;
        for view in
            self.views.values_mut().filter(|view| (view.from..view.id.serial).contains(&serial))
        {
            view.kept.entry(serial).or_insert_with(|| {
                view.bytes += picture.bytes();
                picture.clone()
            });
        }
        // A reader that has stalled must not make the server hold more and more.
        while self.views.values().map(|view| view.bytes).sum::<usize>() > self.view_bytes
            && let Some((&largest, _)) = self.views.iter().max_by_key(|(_, view)| view.bytes)
        {
            self.views.remove(&largest);
        }
    }

    fn picture(&self, slot: Slot) -> Picture {
        let (record, marks) = (&self.records[slot], self.marks(slot));
        let (state, holder) = match record.locks() {
            None => (EntryState::Available, None),
            Some(Locks { writer: Some(writer), is_write_stored: true, .. }) => {
                (EntryState::Prepared, Some(writer))
            }
            Some(Locks { writer: Some(writer), .. }) => (EntryState::Uncommitted, Some(writer)),
            Some(Locks { taker: Some(taker), .. }) => (EntryState::Taken, Some(taker)),
            Some(Locks { hold: Some(_), .. }) => (EntryState::Delivering, None),
            Some(Locks { due: Some(_), .. }) => (EntryState::Delayed, None),
            Some(locks) => (EntryState::Read, locks.holders().next()),
        };
        let saved = Saved {
            entry: self.entry(slot),
            expires: record.deadline.into(),
            due: marks.due.map(Time::into),
            attempts: marks.attempts,
        };
        let id = LeaseId { epoch: record.epoch, serial: record.serial };
        Picture { saved, id, state, holder: holder.map(|holder| holder.own()) }
    }

    /// Up to `max` matches that fit one message, and where to go on if there may be more.
    pub fn scan(
        &self,
        template: &EncodedTemplate,
        view: Option<&View>,
        from: Serial,
        max: usize,
        now: Time,
    ) -> (Vec<Picture>, Option<Serial>) {
        let (end, now) = view.map_or((Serial::MAX, now), |view| (view.id.serial, view.opened));
        let listings = self.catalog.iter().filter(|listing| {
            !listing.members.is_empty() && template.selector.scope.admits(&listing.shape)
        });
        let (oldest, newest) = listings
            .fold((Serial::MAX, Serial::MIN), |(oldest, newest), listing| {
                (oldest.min(listing.oldest), newest.max(listing.newest))
            });
        let mut live = self
            .by_serial
            .from(from.max(oldest))
            .take_while(|(serial, _)| *serial < end && *serial <= newest)
            .peekable();
        let mut kept = view.into_iter().flat_map(|view| view.kept.range(from..)).peekable();
        let mut next = || {
            let next_live = live.peek().map_or(Serial::MAX, |(serial, _)| *serial);
            let Some((serial, picture)) = kept.next_if(|(serial, _)| **serial <= next_live) else {
                return live.next().map(|(_, slot)| self.picture(*slot));
            };
            live.next_if(|(same, _)| same == serial);
            Some(picture.clone())
        };
        let (mut found, mut load) = (Vec::new(), Load::default());
        for (looks, picture) in std::iter::from_fn(&mut next).enumerate() {
            let Saved { entry, expires, .. } = &picture.saved;
            let is_match = Time::from(*expires) > now && template.matches(entry);
            if looks == LOOKS || is_match && (found.len() == max || !load.admit(entry)) {
                return (found, Some(picture.id.serial));
            }
            found.extend(is_match.then_some(picture));
        }
        (found, None)
    }
}
