//! Which waiter an entry goes to: first to all who only look at it, then to the oldest who would lock it.

use super::table::Waiters;
use super::waiter::{Lane, Stage};
use super::watches::Meeting;
use crate::engine::ids::WaiterId;
use crate::engine::store::{Gate, Locks, Need, Slot, Store, Timing, Want};

/// So many reads can note an entry that is taken while they search. With more, the take waits.
const NOTING_READS: usize = 64;

/// An entry, and the templates that it matches.
struct Met<'a> {
    templates: Meeting<'a, (Stage, Lane), WaiterId>,
    store: &'a Store,
    slot: Slot,
}

impl Waiters {
    /// The lanes of the reads that an entry with these locks would do for.
    fn peeks<'a>(
        &self,
        stage: Stage,
        locks: Option<&'a Locks>,
    ) -> impl Iterator<Item = (Stage, Lane)> + use<'a> {
        let needs =
            |&reach| [Want::Shared, Want::Committed, Want::Dirty].map(|want| Need { want, reach });
        let met =
            self.reaches().iter().flat_map(needs).filter(move |need| need.is_met_by(locks, None));
        met.map(move |need| (stage, Lane::Peek(need)))
    }

    /// The next parked call to be given this entry.
    pub fn next_served(&self, store: &Store, slot: Slot) -> Option<WaiterId> {
        let locks = store.record(slot).locks();
        // Whatever anyone can lock, some kind of read can see.
        if !self.has_templates() || self.peeks(Stage::Parked, locks).next().is_none() {
            return None;
        }
        let entry = store.entry(slot);
        let met = Met { templates: self.watches.meet(&entry), store, slot };
        self.parked_reader(&met, locks).or_else(|| self.oldest_locker(&met, Stage::Parked, locks))
    }

    /// Whether a call may lock or remove this entry now. It must not if a waiter that goes before it
    /// could have it, and has not had its turn because of background work.
    pub fn leave_to(&mut self, id: WaiterId, store: &Store, slot: Slot) -> bool {
        let (record, entry) = (store.record(slot), store.entry(slot));
        let (locks, met) =
            (record.locks(), Met { templates: self.watches.meet(&entry), store, slot });
        let is_older =
            |stage| self.oldest_locker(&met, stage, locks).is_some_and(|other| other < id);
        if self.parked_reader(&met, locks).is_some()
            || is_older(Stage::Parked)
            || is_older(Stage::Searching)
        {
            return false;
        }
        let mut readers = Vec::new();
        for lane in self.peeks(Stage::Searching, locks) {
            met.templates.each(lane, |watch| {
                // A read with an order or groups takes place when it can tell which match is first.
                if self.template(watch).arrangement.is_plain() {
                    readers.extend(self.watches.members(watch, lane).take(NOTING_READS + 1));
                }
                readers.len() <= NOTING_READS
            });
        }
        drop(met);
        if readers.len() > NOTING_READS && readers.iter().any(|reader| *reader < id) {
            return false;
        }
        readers.into_iter().for_each(|reader| self.note_seen(reader, record.serial, &entry));
        true
    }

    fn parked_reader(&self, met: &Met<'_>, locks: Option<&Locks>) -> Option<WaiterId> {
        self.peeks(Stage::Parked, locks).find_map(|lane| self.oldest(met, lane, |_| true))
    }

    fn oldest_locker(
        &self,
        met: &Met<'_>,
        stage: Stage,
        locks: Option<&Locks>,
    ) -> Option<WaiterId> {
        let gates = locks.map_or([Gate::Anyone; 2], |locks| [locks.read_gate(), locks.take_gate()]);
        let timing = locks.map_or(Timing::Due, Locks::timing);
        let oldest = |need: Need, gate| match gate {
            Gate::Anyone => self.oldest(met, (stage, Lane::Lock(need)), |_| true),
            Gate::Within(owner) => self.oldest(met, (stage, Lane::Family(owner.root())), |id| {
                let waiter = &self[id];
                waiter.call.need() == need && owner.encloses(waiter.under.as_ref())
            }),
            Gate::Nobody => None,
        };
        let with_reach = |&reach| {
            let wants = [Want::Shared, Want::Sole].into_iter().zip(gates);
            wants.filter_map(move |(want, gate)| oldest(Need { want, reach }, gate))
        };
        self.reaches().iter().filter(|reach| reach.covers(timing)).flat_map(with_reach).min()
    }

    fn oldest(
        &self,
        met: &Met<'_>,
        lane: (Stage, Lane),
        is_able: impl Fn(WaiterId) -> bool,
    ) -> Option<WaiterId> {
        met.templates.least(lane, |watch| {
            let is_head = self
                .template(watch)
                .grouping()
                .and_then(|grouping| met.store.is_head(grouping, met.slot));
            self.watches
                .members(watch, lane)
                .take_while(|_| is_head != Some(false))
                .find(|id| is_able(*id))
        })
    }
}
