//! Listing, exporting and backing up entries, and writing entries again as an operator finds them.

use space_core::condition::EncodedTemplate;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{Access, Failure, Reply, Row, Saved, Secret, Span};
use space_core::{RawEntry, Removal};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::ids::ClientKey;
use crate::engine::persistence::{BackupHead, Effect, encode_effects};
use crate::engine::store::{EntryCopy, Lineage, NotReady, Record, View};

impl Engine {
    pub(super) fn open_view(&mut self, client: ClientKey, for_backup: bool) -> CallResult {
        self.store.views_mut().close(client);
        if self.store.views().clients().len() >= self.limits.views {
            // Neither the dead nor mere readers may stand in the way of a backup.
            let yields = |other: &ClientKey| {
                self.clients[*other].is_away()
                    || for_backup && self.clients[*other].profile.access != Access::Full
            };
            let other = self.store.views().clients().find(yields);
            self.store.views_mut().close(other.ok_or(Failure::limit("views", self.limits.views))?);
        }
        let id = self.new_id();
        let fates = self.fates();
        self.store.views_mut().open(client, id, self.now, fates);
        let head = for_backup.then(|| self.backup_head()).transpose()?;
        Ok(Step::Answer(Reply::Viewing(
            id,
            self.reporter_for(self.rights_of(client)?).entries() as u64,
            Secret(head.unwrap_or_default()),
        )))
    }

    /// No run and no clients, so that a server on the copy is a new space. Its managers can still be
    /// asked about what this space has prepared.
    fn backup_head(&self) -> Result<Vec<u8>, Failure> {
        let by_wall_clock = |effect| match effect {
            Effect::Reached(time, serial) => {
                Effect::Reached(self.clock_offset.to_wall(time), serial)
            }
            other => other,
        };
        let mut effects = Vec::new();
        encode_effects(
            &self
                .time_and_type_effects()
                .map(by_wall_clock)
                .chain(self.prepared_effects())
                .chain(Effect::of_tokens(self.credentials.named()))
                .collect::<Vec<_>>(),
            &mut effects,
        );
        let head = BackupHead {
            key: self.credentials.key().0.clone(),
            tokens: self.credentials.kept().clone(),
            effects,
        };
        postcard::to_stdvec(&head).map_err(|cause| Failure::Invalid(cause.to_string()))
    }

    pub(super) fn scan_view(
        &mut self,
        client: ClientKey,
        template: &EncodedTemplate,
        view: Option<LeaseId>,
        from: Serial,
        max: usize,
    ) -> CallResult {
        if let Some(id) = view
            && !self.store.views_mut().advance(client, id, from)
        {
            return Err(Failure::UnknownLease);
        }
        let (rows, next) = self.scan(template, view.and(self.store.views().get(client)), from, max);
        Ok(Step::Answer(Reply::Rows(rows, next)))
    }

    pub fn scan(
        &self,
        template: &EncodedTemplate,
        view: Option<&View>,
        from: Serial,
        max: usize,
    ) -> (Vec<Row>, Option<Serial>) {
        let (copies, next) =
            self.store.scan(template, view, &self.fates(), from, max.max(1), self.now);
        let to_wall = |time: Span| self.clock_offset.to_wall(time.into()).into();
        let row = |EntryCopy { saved, id, state, holder }| Row {
            saved: Saved { expires: to_wall(saved.expires), due: saved.due.map(to_wall), ..saved },
            id,
            age: self.ages.age_of(id.serial, self.now),
            state,
            holder: holder.and_then(|serial| Some(self.transactions.get(serial)?.id.clone())),
        };
        (copies.into_iter().map(row).collect(), next)
    }

    pub(super) fn swap(&mut self, old: LeaseId, entry: &RawEntry) -> CallResult {
        let locks = self.store.find(old).and_then(|slot| self.store.record(slot).locks());
        if locks.is_some_and(|locks| {
            self.are_locks_behind() && locks.is_held_by(&|holder| self.has_ended(holder))
        }) {
            return Ok(NotReady.into());
        }
        let is_available = |record: &Record| record.locks().is_none() && record.deadline > self.now;
        let Some(slot) = self.store.find(old).filter(|slot| is_available(self.store.record(*slot)))
        else {
            return Ok(Step::Answer(Reply::Nothing));
        };
        self.make_room(|| [entry].into_iter(), self.store.record(slot).charge(), None)?;
        self.take_at_once(slot, None, Removal::Replaced, false);
        Ok(Step::Changed(Reply::Written(self.add_entry(entry, Span::FOREVER, Span::ZERO, None))))
    }

    pub(super) fn restore(
        &mut self,
        client: ClientKey,
        entries: &[Saved],
        under: Option<&Lineage>,
    ) -> CallResult {
        let (now, offset) = (self.now, self.clock_offset);
        let time = move |wall: Span| offset.to_engine(wall.into());
        let live = || entries.iter().filter(move |saved| time(saved.expires) > now);
        let cap = now.after(self.limits.lease);
        if live().any(|saved| saved.due.is_some_and(|due| time(due) >= cap && due < saved.expires))
        {
            return Err(Failure::Invalid("an entry would never be seen: the server's `lease` limit would end it before it is due".to_owned()));
        }
        self.make_room(|| live().map(|saved| &saved.entry), 0, under)?;
        let mut writer = under.cloned();
        for Saved { entry, expires, due, attempts } in live() {
            self.announce_the_rest_later_if_busy(client, &mut writer);
            let (id, deadline) = (self.new_id(), time(*expires).min(cap));
            let slot = self.insert_entry(
                id,
                entry,
                deadline,
                due.map(time).filter(|due| *due > now),
                writer.as_ref(),
            );
            if *attempts > 0 {
                self.change_attempts(slot, (*attempts).try_into().unwrap_or(i32::MAX));
            }
        }
        Ok(Step::Changed(Reply::Count(live().count() as u64)))
    }
}
