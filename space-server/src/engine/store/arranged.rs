//! Lookups whose templates have an order or groups.

use std::ops::Bound::Included;

use space_core::arrangement::Grouping;
use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;

use super::entries::Store;
use super::groups::Groups;
use super::matches::{Matches, Seeker, Stuck};
use super::need::Want;
use super::priority::Priority;
use super::record::Slot;
use super::search::NotReady;
use crate::engine::cost::spend;

type Candidate = (Priority, Serial, Slot);

impl Store {
    /// Up to `max` matches that the seeker may have, in their order. All templates have the same arrangement.
    pub fn foremost(
        &mut self,
        templates: &[EncodedTemplate],
        seeker: Seeker<'_>,
        want: Want,
        max: usize,
    ) -> Result<Vec<(Serial, Slot)>, NotReady> {
        let mut found = Vec::new();
        self.ask_each(templates, seeker, |matches| matches.add_foremost(want, max, &mut found))?;
        Ok(found.into_iter().map(|(_, serial, slot)| (serial, slot)).collect())
    }

    /// Whether no earlier entry is in its group. `None` if no index knows.
    pub fn is_head(&self, grouping: Grouping<'_>, slot: Slot) -> Option<bool> {
        let (groups, group, _) = self.groups_of(grouping, slot).next()?;
        Some(groups.is_head(group, self.records[slot].serial))
    }

    /// The entry whose turn comes when this one goes.
    pub fn successor(
        &self,
        grouping: Grouping<'_>,
        slot: Slot,
    ) -> Result<Option<(Serial, Slot)>, NotReady> {
        let known = self.groups_of(grouping, slot).find_map(|(groups, group, is_complete)| {
            if !groups.is_head(group, self.records[slot].serial) {
                return Some(None);
            }
            Some(groups.second(group)).filter(|second| is_complete || second.is_some())
        });
        known.ok_or(NotReady)
    }

    /// The groups of each index that has the entry, with the entry's own, and whether that index is complete.
    fn groups_of(
        &self,
        grouping: Grouping<'_>,
        slot: Slot,
    ) -> impl Iterator<Item = (&Groups, u64, bool)> {
        let record = &self.records[slot];
        self.catalog[record.shape].indexes.iter().filter_map(move |(key, positions)| {
            spend(1);
            let filled = self.indexes.get(*key);
            let lineup = filled.index.lineup()?;
            (record.serial < filled.frontier && lineup.model().grouping() == Some(grouping)).then(
                || {
                    (
                        lineup.groups(),
                        filled.index.group_of(positions, &record.body),
                        filled.is_complete(),
                    )
                },
            )
        })
    }
}

impl Matches<'_> {
    /// Merges its first matches into `found`, which stays in order and has no more than `max`.
    fn add_foremost(
        &mut self,
        want: Want,
        max: usize,
        found: &mut Vec<Candidate>,
    ) -> Result<(), Stuck> {
        let (index, template) = (&self.filled.index, self.route.template);
        let Some(lineup) = index.lineup().filter(|_| self.is_up_to_date()) else {
            return Err(Stuck::Behind);
        };
        let mut stretches = [Some((Included(Priority::FIRST), Included(Priority::LAST))), None];
        if let Some((field, order)) = template.arrangement.order.filter(|_| !lineup.is_filter)
            && let Some(condition) =
                template.conditions.iter().find(|condition| condition.field == field)
            && let Some(bounds) = Priority::bounds(order, &condition.test)
        {
            let lacking = (Included(Priority::LAST), Included(Priority::LAST));
            stretches = [Some(bounds), condition.or_absent.then_some(lacking)];
        }
        for key in index.keys(self.route) {
            for shelf in self.seeker.shelves(want) {
                let before = found.len();
                for (place, &slot) in
                    stretches.iter().flatten().flat_map(|bounds| lineup.between(key, shelf, bounds))
                {
                    let is_too_late = before == max
                        && (&found[max - 1].0, found[max - 1].1) < (&place.priority, place.serial);
                    if is_too_late {
                        break;
                    } else if self.is_match(self.store.record(slot))? {
                        found.push((place.priority.clone(), place.serial, slot));
                    }
                    if found.len() == before + max {
                        break;
                    }
                }
                if before > 0 && found.len() > before {
                    spend(found.len() / 2);
                    found.sort();
                    found.dedup();
                    found.truncate(max);
                }
            }
        }
        Ok(())
    }

    /// Any entry that background work has yet to reach could come first, or could be the head that holds one up.
    fn is_up_to_date(&self) -> bool {
        let is_grouped = self.route.template.arrangement.group.is_some();
        self.filled.is_complete()
            && self.seeker.has_ended.is_none()
            && !self.is_overdue(&self.store.delays)
            && !(is_grouped && self.is_overdue(&self.store.expiries))
    }
}
