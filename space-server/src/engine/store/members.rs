//! The entries of one shape in the order of writing, and how many are in which state.

use space_core::ids::Serial;

use super::locks::{Hold, Locks};
use super::record::{Record, Records, Slot};
use crate::engine::collections::{Items, RisingMap, Schedule};
use crate::engine::cost::Budget;
use crate::engine::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It waits for someone to take it.
    Ready,
    /// It is not due yet, or is backing off.
    Delayed,
    /// It has been taken, and may yet come back.
    Running,
    Uncommitted,
}

/// All of an entry's locks that bears on its state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    state: State,
    due: Option<Time>,
}

impl Status {
    #[inline]
    pub fn of(record: &Record) -> Self {
        let state = match record.locks() {
            Some(Locks { writer: Some(_), .. }) => State::Uncommitted,
            Some(Locks { taker: Some(_), .. } | Locks { hold: Some(Hold::Delivered(_)), .. }) => {
                State::Running
            }
            Some(Locks { due: Some(_), .. }) => State::Delayed,
            _ => State::Ready,
        };
        Self { state, due: record.due() }
    }
}

#[derive(Debug, Default)]
pub struct Members {
    /// Those that have never been delayed are kept apart, so that the oldest is found without a scan.
    prompt: RisingMap<Serial, Slot>,
    once_delayed: RisingMap<Serial, Slot>,
    /// Those of the latter whose delay is over, and since when.
    due_since: RisingMap<Serial, Time>,
    fallen_due: Schedule<(Serial, Slot)>,
    by_state: [usize; 4],
}

impl Members {
    pub fn len(&self) -> usize {
        self.prompt.len() + self.once_delayed.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn count(&self, state: State) -> usize {
        self.by_state[state as usize]
    }

    /// Each entry is in one of these, and each is in the order of writing.
    pub fn lines(&self, from: Serial) -> impl Iterator<Item = Items<'_, Serial, Slot>> {
        [&self.prompt, &self.once_delayed]
            .into_iter()
            .filter(|line| !line.is_empty())
            .map(move |line| line.from(from))
    }

    pub fn oldest(&self) -> Option<Serial> {
        self.prompt.first_key().into_iter().chain(self.once_delayed.first_key()).min()
    }

    /// The ready entry that was written first among those that were never delayed, and when the first
    /// of the others fell due. Once `budget` is spent, an entry that is not ready will do.
    pub fn longest_ready(
        &self,
        records: &Records,
        budget: Budget,
    ) -> (Option<Serial>, Option<Time>) {
        if self.count(State::Ready) == 0 {
            return (None, None);
        }
        let will_do =
            |slot: Slot| budget.is_spent() || Status::of(&records[slot]).state == State::Ready;
        (
            self.prompt.iter().find(|(_, slot)| will_do(*slot)).map(|(serial, _)| *serial),
            self.fallen_due
                .until(Time::NEVER)
                .find(|(_, (_, slot))| will_do(*slot))
                .map(|(since, _)| since),
        )
    }

    #[inline]
    pub fn add(&mut self, serial: Serial, slot: Slot, status: Status) {
        self.by_state[status.state as usize] += 1;
        if status.due.is_some() { &mut self.once_delayed } else { &mut self.prompt }
            .insert(serial, slot);
    }

    #[inline]
    pub fn change(&mut self, serial: Serial, slot: Slot, from: Status, to: Status) {
        self.by_state[from.state as usize] -= 1;
        self.by_state[to.state as usize] += 1;
        match (from.due, to.due) {
            (Some(due), None) => {
                self.due_since.insert(serial, due);
                self.fallen_due.add(due, (serial, slot));
            }
            (None, Some(_)) if self.prompt.remove(serial).is_some() => {
                self.once_delayed.insert(serial, slot)
            }
            (None, Some(_)) => self.forget_due(serial, slot),
            _ => {}
        }
    }

    #[inline]
    pub fn remove(&mut self, serial: Serial, slot: Slot, status: Status) {
        self.by_state[status.state as usize] -= 1;
        if self.prompt.remove(serial).is_none() {
            self.once_delayed.remove(serial);
            self.forget_due(serial, slot);
        }
    }

    fn forget_due(&mut self, serial: Serial, slot: Slot) {
        if let Some(due) = self.due_since.remove(serial) {
            self.fallen_due.remove(due, (serial, slot));
        }
    }
}
