//! Lets workers take turns. Each has one take in line, and its others wait behind that, so that a
//! burst of jobs is dealt out evenly however many takes each has sent.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use space_core::wire::WorkerId;

use crate::engine::ids::{ClientKey, WaiterId};

pub type WorkerKey = (ClientKey, WorkerId);

#[derive(Debug, Default)]
pub struct Turns {
    in_line: BTreeMap<WorkerKey, WaiterId>,
    behind: BTreeSet<(WorkerKey, WaiterId)>,
    /// Workers that may have takes behind, and none in line.
    to_move_up: VecDeque<WorkerKey>,
}

impl Turns {
    pub fn has_one_in_line(&self, worker: WorkerKey) -> bool {
        self.in_line.contains_key(&worker)
    }

    pub fn count_behind(&self) -> usize {
        self.behind.len()
    }

    pub(super) fn add_in_line(&mut self, worker: WorkerKey, take: WaiterId) {
        self.in_line.insert(worker, take);
    }

    pub(super) fn add_behind(&mut self, worker: WorkerKey, take: WaiterId) {
        self.behind.insert((worker, take));
    }

    pub(super) fn remove(&mut self, worker: WorkerKey, take: WaiterId) {
        self.behind.remove(&(worker, take));
        if self.in_line.get(&worker) == Some(&take) {
            self.in_line.remove(&worker);
        }
        self.to_move_up.extend(self.next_of(worker).map(|_| worker));
    }

    #[inline]
    pub fn must_move_up(&self) -> bool {
        !self.to_move_up.is_empty()
    }

    /// A take that is to join the line now, unless this has come to nothing.
    pub(super) fn move_up(&mut self) -> Option<WaiterId> {
        let worker = self.to_move_up.pop_front()?;
        self.next_of(worker)
    }

    fn next_of(&self, worker: WorkerKey) -> Option<WaiterId> {
        let (_, next) =
            self.behind.range((worker, WaiterId::MIN)..=(worker, WaiterId::MAX)).next()?;
        Some(*next).filter(|_| !self.has_one_in_line(worker))
    }
}
