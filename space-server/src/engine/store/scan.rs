//! Scans: all entries in order, locked ones too, as they are now or as a view has kept them.
//!
//! A scan uses no index, so an operator's browsing costs an application's lookups nothing.

use space_core::condition::EncodedTemplate;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{EntryState, MessageFill, Saved};

use super::entries::Store;
use super::locks::Locks;
use super::record::Slot;
use super::views::{EntryCopy, Fates, View};
use crate::engine::time::Time;

/// The most entries that one page looks at.
const LOOKS: usize = 1 << 13;

impl Store {
    /// Must come before each change to an entry.
    #[inline]
    pub(super) fn preserve(&mut self, slot: Slot) {
        if !self.views.is_empty() {
            self.views.keep(self.copy(slot));
        }
    }

    fn copy(&self, slot: Slot) -> EntryCopy {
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
        EntryCopy { saved, id, state, holder: holder.map(|holder| holder.own()) }
    }

    /// Up to `max` matches that fit one message, and where to go on if there may be more.
    pub fn scan(
        &self,
        template: &EncodedTemplate,
        view: Option<&View>,
        fates: &Fates,
        from: Serial,
        max: usize,
        now: Time,
    ) -> (Vec<EntryCopy>, Option<Serial>) {
        let (end, now, fates) = view
            .map_or((Serial::MAX, now, fates), |view| (view.id.serial, view.opened, &view.fates));
        let shapes = self.catalog.in_scope(&template.selector.scope);
        let mut live =
            self.catalog.in_order(shapes, from).take_while(|(serial, _)| *serial < end).peekable();
        let mut kept = view.into_iter().flat_map(|view| view.kept.range(from..)).peekable();
        let mut next = || {
            let next_live = live.peek().map_or(Serial::MAX, |(serial, _)| *serial);
            let Some((serial, copy)) = kept.next_if(|(serial, _)| **serial <= next_live) else {
                return live.next().map(|(_, slot)| self.copy(slot));
            };
            live.next_if(|(same, _)| same == serial);
            Some(copy.clone())
        };
        let (mut found, mut load) = (Vec::new(), MessageFill::default());
        for (looks, copy) in std::iter::from_fn(&mut next).enumerate() {
            let serial = copy.id.serial;
            let is_match = |copy: &EntryCopy| {
                Time::from(copy.saved.expires) > now && template.matches(&copy.saved.entry)
            };
            let copy = copy.meet(fates).filter(is_match);
            if looks == LOOKS
                || copy
                    .as_ref()
                    .is_some_and(|copy| found.len() == max || !load.admit(&copy.saved.entry))
            {
                return (found, Some(serial));
            }
            found.extend(copy);
        }
        (found, None)
    }
}
