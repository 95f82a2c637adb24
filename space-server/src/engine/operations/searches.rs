//! Keeps unfinished background work out of every answer.
//!
//! A change takes place in an instant, but may reach its entries and waiters in slices. A call whose
//! answer could depend on what is left waits for it, and keeps its place among the others meanwhile.

use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::wire::Interest;

use super::state::Engine;
use crate::engine::cost::spend;
use crate::engine::events::Moment;
use crate::engine::store::{Lineage, Reach, Seeker, ShapeKey, Slot, Store};
use crate::engine::time::Time;
use crate::engine::transactions::{Release, Transactions};
use crate::engine::waiting::Call;

/// `now` is given if leases may have run out unnoticed.
fn has_ended(holder: &Lineage, transactions: &Transactions, now: Option<Time>) -> bool {
    holder.path().iter().any(|&serial| {
        let is_overdue = |now| transactions.get(serial).is_some_and(|open| open.has_expired(now));
        transactions.releases().get(serial).is_some()
            || transactions.is_doomed(serial)
            || now.is_some_and(is_overdue)
    })
}

impl Engine {
    /// Whether some transaction has ended, and still has locks.
    #[inline]
    pub(super) fn are_locks_behind(&self) -> bool {
        !self.transactions.releases().is_empty()
            || self.transactions.first_doomed().is_some()
            || self.are_timers_behind
    }

    pub(super) fn has_ended(&self, holder: &Lineage) -> bool {
        has_ended(holder, &self.transactions, self.are_timers_behind.then_some(self.now))
    }

    /// Whether a parked call may have a match that it has not been shown.
    #[inline]
    pub(super) fn is_behind(&self) -> bool {
        self.waiters.is_behind() || self.are_locks_behind() || self.store.next_due() <= self.now
    }

    #[inline]
    pub(super) fn search<T>(
        &mut self,
        templates: &[EncodedTemplate],
        reach: Reach,
        under: Option<&Lineage>,
        search: impl FnOnce(&mut Store, Seeker<'_>) -> T,
    ) -> T {
        let is_concerned = self.are_locks_behind()
            && (self.are_timers_behind
                || self.transactions.first_doomed().is_some()
                || self
                    .transactions
                    .releases()
                    .iter()
                    .any(|release| self.concerns(release, templates.iter())));
        let (transactions, overdue) =
            (&self.transactions, self.are_timers_behind.then_some(self.now));
        let has_ended: &dyn Fn(&Lineage) -> bool =
            &|holder| has_ended(holder, transactions, overdue);
        search(
            &mut self.store,
            Seeker { now: self.now, under, reach, has_ended: is_concerned.then_some(has_ended) },
        )
    }

    /// Whether a call may lock or remove an entry that it has found, or must let another go first.
    #[inline]
    pub(super) fn has_turn(&mut self, call: &Call, slot: Slot) -> bool {
        // One with an order or groups may find an entry that the other waiters have yet to be shown.
        let is_contested = self.waiters.has_templates()
            && (self.waiters.has_deferred()
                || self.is_behind()
                || call.op.is_arranged() && self.waiters.has_chores());
        if is_contested && !self.waiters.leave_to(call.id, &self.store, slot) {
            self.waiters.show(self.store.record(slot).serial, slot);
            return false;
        }
        true
    }

    /// The earliest change that background work may still make events of for this registration.
    pub(super) fn horizon_of(&self, registration: Serial) -> Option<Moment> {
        let templates = self.registrations.unordered_templates(registration);
        templates.clone().next()?;
        let releases = self
            .transactions
            .releases()
            .iter()
            .filter(|release| self.concerns(release, templates.clone()));
        let is_concerned =
            |(.., shape): &(Time, Serial, ShapeKey)| self.is_in_scope(*shape, templates.clone());
        let delay = match self.registrations[registration].interest {
            Interest::Removals => self.store.expired_shapes(self.now).find(is_concerned),
            _ => self.store.due_shapes(self.now).find(is_concerned),
        };
        releases
            .map(|release| release.moment)
            .chain(delay.map(|(due, serial, _)| Moment::of_delay(due, serial)))
            .min()
    }

    fn concerns<'a>(
        &self,
        release: &Release,
        templates: impl Iterator<Item = &'a EncodedTemplate> + Clone,
    ) -> bool {
        release.holdings.shapes.iter().any(|shape| self.is_in_scope(shape, templates.clone()))
    }

    fn is_in_scope<'a>(
        &self,
        shape: ShapeKey,
        templates: impl Iterator<Item = &'a EncodedTemplate>,
    ) -> bool {
        let mut templates = templates.inspect(|_| spend(1));
        self.store
            .shape(shape)
            .is_some_and(|shape| templates.any(|template| template.depends_on(shape)))
    }
}
