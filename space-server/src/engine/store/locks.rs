//! Who holds an entry, and who may therefore have it.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use space_core::Removal;
use space_core::ids::Serial;
use space_core::wire::{Retries, Unless};

use super::need::{Timing, Want};

use crate::engine::ids::{CallKey, WaiterId};
use crate::engine::time::Time;

/// A transaction, as the path to it from its top-level ancestor.
#[derive(Clone, Debug)]
pub enum Lineage {
    TopLevel(Serial),
    Nested(Arc<Box<[Serial]>>),
}

impl PartialEq for Lineage {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.own() == other.own()
    }
}

impl Eq for Lineage {}

impl Ord for Lineage {
    fn cmp(&self, other: &Self) -> Ordering {
        self.path().cmp(other.path())
    }
}

impl PartialOrd for Lineage {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Lineage {
    pub fn new(parent: Option<&Self>, own: Serial) -> Self {
        match parent {
            None => Self::TopLevel(own),
            Some(parent) => Self::Nested(Arc::new([parent.path(), &[own]].concat().into())),
        }
    }

    #[inline]
    pub fn own(&self) -> Serial {
        match self {
            Self::TopLevel(own) => *own,
            Self::Nested(path) => path[path.len() - 1],
        }
    }

    pub fn root(&self) -> Serial {
        self.path()[0]
    }

    #[inline]
    pub fn parent(&self) -> Option<Serial> {
        self.path().iter().rev().nth(1).copied()
    }

    #[inline]
    pub fn path(&self) -> &[Serial] {
        match self {
            Self::TopLevel(own) => std::slice::from_ref(own),
            Self::Nested(path) => path,
        }
    }

    /// Whether `other` is this transaction or a descendant of it.
    pub fn encloses(&self, other: Option<&Self>) -> bool {
        path(other).get(self.path().len() - 1) == Some(&self.own())
    }
}

/// A transaction and its ancestors, or nothing for a call without one.
pub fn path(under: Option<&Lineage>) -> &[Serial] {
    under.map_or(&[], Lineage::path)
}

/// A take that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// Set aside for a waiter whose client has yet to show that it is alive.
    Offered(WaiterId),
    /// Sent to a client that has yet to acknowledge it or give it back.
    Delivered(CallKey),
}

/// The roles are kept apart, so that a child's abort restores exactly what its ancestors held.
#[derive(Debug, Default)]
pub struct Locks {
    pub writer: Option<Lineage>,
    /// Whether the entry is in the journal although it has a writer.
    pub is_write_stored: bool,
    /// `None` rather than empty.
    pub(super) readers: Option<Box<Readers>>,
    pub taker: Option<Lineage>,
    /// Whether the taker has written a replacement, which dirty reads then see instead.
    pub replaced: bool,
    pub hold: Option<Hold>,
    /// Set if the taker is a worker.
    pub retries: Option<Retries>,
    /// Until then nobody can see it.
    pub due: Option<Time>,
    /// Whether listeners have heard of it, although it is delayed and has no attempts.
    pub was_announced: bool,
    /// Set if its lease has ended, so that it stays only for the take that it was delivered to, or to hold its group.
    pub lapse: Option<Removal>,
    /// Whether listeners have heard of that.
    pub is_lapse_announced: bool,
    /// Whether its last taker asked for groups.
    pub is_taken_in_turn: bool,
}

#[derive(Debug, Default)]
pub(super) struct Readers {
    shared: BTreeSet<Lineage>,
    /// Each encloses or lies within the others, so they are few.
    exclusive: BTreeSet<Lineage>,
}

/// Every take locks its entry for a moment, which with these needs no allocation.
#[derive(Debug, Default)]
#[expect(clippy::vec_box, reason = "the boxes are what is kept")]
pub struct SpareLocks(Vec<Box<Locks>>);

impl SpareLocks {
    const MOST: usize = 1024;

    pub fn take(&mut self) -> Box<Locks> {
        self.0.pop().unwrap_or_default()
    }

    pub fn put(&mut self, mut locks: Box<Locks>) {
        if self.0.len() < Self::MOST {
            *locks = Locks::default();
            self.0.push(locks);
        }
    }
}

/// The one lock that says all of what a prepared transaction holds on an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lock {
    Wrote,
    Took,
    Replaced,
    ReadExclusively,
    Read,
}

/// Who may read, or take, an entry.
#[derive(Clone, Copy, Debug)]
pub enum Gate<'a> {
    Anyone,
    /// This transaction and its descendants.
    Within(&'a Lineage),
    Nobody,
}

impl Gate<'_> {
    pub fn owner(self) -> Option<Serial> {
        if let Self::Within(owner) = self { Some(owner.own()) } else { None }
    }
}

impl Locks {
    /// Those of a new entry, if it needs any.
    pub fn of_write(writer: Option<&Lineage>, due: Option<Time>) -> Option<Self> {
        (writer.is_some() || due.is_some()).then(|| Self {
            writer: writer.cloned(),
            due,
            ..Self::default()
        })
    }

    pub fn is_empty(&self) -> bool {
        self.due.is_none() && self.is_unheld()
    }

    pub(super) fn is_unheld(&self) -> bool {
        self.hold.is_none()
            && self.writer.is_none()
            && self.taker.is_none()
            && self.readers.is_none()
    }

    pub fn timing(&self) -> Timing {
        if self.due.is_some() { Timing::Delayed } else { Timing::Due }
    }

    /// The transactions that keep others from reading.
    pub fn exclusive_holders(&self) -> impl Iterator<Item = &Lineage> {
        self.writer
            .iter()
            .chain(&self.taker)
            .chain(self.readers.iter().flat_map(|all| &all.exclusive))
    }

    fn shared_readers(&self) -> impl Iterator<Item = &Lineage> {
        self.readers.iter().flat_map(|all| &all.shared)
    }

    pub fn add_reader(&mut self, reader: &Lineage, is_exclusive: bool) {
        let Readers { shared, exclusive } = &mut **self.readers.get_or_insert_default();
        if is_exclusive { exclusive } else { shared }.insert(reader.clone());
    }

    pub(super) fn read_locks(&self) -> usize {
        self.readers.as_ref().map_or(0, |all| all.shared.len() + all.exclusive.len())
    }

    /// Whether a holder passes the test. Of an entry with very many readers, it assumes that one does.
    pub fn is_held_by(&self, test: &dyn Fn(&Lineage) -> bool) -> bool {
        const FEW_READERS: usize = 64;
        self.read_locks() > FEW_READERS || self.holders().any(test)
    }

    /// Whether this transaction's lock keeps a lookup from having what it wants.
    pub fn stands_in_the_way(&self, holder: &Lineage, want: Want) -> bool {
        if let Want::Absence(_) = want {
            return self.in_the_way_of(want).any(|other| other == holder);
        }
        self.exclusive_holders().any(|other| other == holder)
            || want == Want::Sole
                && self.readers.as_ref().is_some_and(|all| all.shared.contains(holder))
    }

    /// The transactions that keep others from taking.
    pub fn holders(&self) -> impl Iterator<Item = &Lineage> {
        self.exclusive_holders().chain(self.shared_readers())
    }

    /// The transactions that keep a lookup from having what it wants.
    pub fn in_the_way_of(&self, want: Want) -> impl Iterator<Item = &Lineage> {
        let count = match want {
            Want::Absence(Unless::Waits) if self.taker.is_some() => 0,
            Want::Absence(_) => self.writer.iter().len(),
            _ => usize::MAX,
        };
        self.exclusive_holders()
            .chain(self.shared_readers().take_while(move |_| want == Want::Sole))
            .take(count)
    }

    /// The gates leave a delay aside.
    #[inline]
    pub fn read_gate(&self) -> Gate<'_> {
        self.gate(Self::exclusive_holders)
    }

    #[inline]
    pub fn take_gate(&self) -> Gate<'_> {
        self.gate(Self::holders)
    }

    /// A lock can be had if the only conflicting ones are held by ancestors (TX.3.5).
    #[inline]
    fn gate<'a, I: Iterator<Item = &'a Lineage>>(
        &'a self,
        conflicting: impl FnOnce(&'a Self) -> I,
    ) -> Gate<'a> {
        if self.taker.is_some() || self.hold.is_some() {
            return Gate::Nobody;
        } else if self.readers.is_none() {
            return self.writer.as_ref().map_or(Gate::Anyone, Gate::Within);
        }
        let mut deepest = None;
        for holder in conflicting(self) {
            match deepest {
                _ if holder.encloses(deepest) => {}
                Some(other) if !Lineage::encloses(other, Some(holder)) => return Gate::Nobody,
                _ => deepest = Some(holder),
            }
        }
        deepest.map_or(Gate::Anyone, Gate::Within)
    }

    /// Whether the entry is gone for good as far as this transaction can tell.
    pub fn is_gone_for(&self, under: Option<&Lineage>) -> bool {
        self.settled_taker().is_some_and(|taker| taker.encloses(under))
    }

    /// The transaction that has taken the entry and will not give it back unless it aborts.
    pub fn settled_taker(&self) -> Option<&Lineage> {
        self.taker.as_ref().filter(|_| self.hold.is_none())
    }

    /// Whether the rest of its group waits for its taker, even past its own lease.
    pub fn holds_its_group(&self) -> bool {
        self.is_taken_in_turn && self.taker.is_some() && !self.cancels_out()
    }

    /// What its taker's commit does to it.
    pub fn removal(&self) -> Removal {
        if self.replaced { Removal::Replaced } else { Removal::Taken }
    }

    /// Whether one transaction both wrote and took the entry, so that no outcome keeps it.
    pub fn cancels_out(&self) -> bool {
        self.writer.is_some() && self.writer == self.taker && self.hold.is_none()
    }

    /// Passes a transaction's locks to `heir`, or releases them.
    pub fn pass_on(&mut self, from: &Lineage, heir: Option<&Lineage>) {
        for role in [&mut self.writer, &mut self.taker] {
            if role.as_ref() == Some(from) {
                *role = heir.cloned();
            }
        }
        self.replaced &= self.taker.is_some();
        self.retries.take_if(|_| self.taker.is_none());
        if let Some(Readers { shared, exclusive }) = self.readers.as_deref_mut() {
            for readers in [shared, exclusive] {
                if readers.remove(from) {
                    readers.extend(heir.cloned());
                }
            }
        }
        self.readers.take_if(|all| all.shared.is_empty() && all.exclusive.is_empty());
    }

    pub fn strongest(&self, holder: &Lineage) -> Lock {
        if self.writer.as_ref() == Some(holder) {
            Lock::Wrote
        } else if self.taker.as_ref() == Some(holder) {
            if self.replaced { Lock::Replaced } else { Lock::Took }
        } else if self.stands_in_the_way(holder, Want::Shared) {
            Lock::ReadExclusively
        } else {
            Lock::Read
        }
    }

    pub fn restore(&mut self, holder: &Lineage, lock: Lock) {
        match lock {
            Lock::Wrote => (self.writer, self.is_write_stored) = (Some(holder.clone()), true),
            Lock::Took | Lock::Replaced => {
                (self.taker, self.replaced) = (Some(holder.clone()), lock == Lock::Replaced)
            }
            Lock::ReadExclusively | Lock::Read => {
                self.add_reader(holder, lock == Lock::ReadExclusively)
            }
        }
    }
}
