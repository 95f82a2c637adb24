//! The model's order and groups.

use super::*;

/// The least comes first. Equals stay in the order of writing.
pub fn rank(item: &Item, pattern: &Pattern) -> isize {
    let value = |(field, is_highest): (Field, bool)| {
        field.of(item).map(|value| if is_highest { -(value as isize) } else { value as isize })
    };
    pattern.order.and_then(value).unwrap_or(isize::MAX)
}

impl Model {
    /// Whether nothing of its group is before it, whatever else the pattern asks for.
    pub(super) fn has_its_turn(&self, entry: &Stored, pattern: &Pattern) -> bool {
        let Some(field) = pattern.group else { return true };
        let still_runs = |id| {
            self.deliveries.iter().any(|delivery| delivery.entry == id)
                || self.doers(id, &[Deed::TookInTurn]).next().is_some() && !self.is_undone(id)
        };
        let lapsed = self.lapsed.iter().copied().filter(|(item, _)| still_runs(item.id));
        !self.entries.iter().map(|other| (other.item, other.place)).chain(lapsed).any(
            |(other, place)| {
                place < entry.place
                    && pattern.of.covers(&other)
                    && field.of(&other) == field.of(&entry.item)
            },
        )
    }

    pub(super) fn note_turn(&mut self, entry: Id, taker: Option<Id>) {
        taker
            .into_iter()
            .for_each(|id| self.transaction_mut(id).deeds.push((Deed::TookInTurn, entry)));
    }

    pub(super) fn is_locked(&self, entry: Id) -> bool {
        let locks = [Deed::Wrote, Deed::Read, Deed::ReadExclusively, Deed::Took, Deed::Replaced];
        self.doers(entry, &locks).next().is_some()
            || self.deliveries.iter().any(|delivery| delivery.entry == entry)
            || self.offers.iter().any(|(_, offered)| *offered == entry)
    }
}
