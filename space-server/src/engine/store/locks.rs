//! Who holds an entry, and who may therefore have it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};
use space_core::ids::Serial;
use space_core::wire::Retries;

use crate::engine::ids::{CallKey, WaiterId};
use crate::engine::time::Time;

/// A transaction, as the path to it from its top-level ancestor.
#[derive(Clone, Debug)]
pub struct Lineage(Arc<[Serial]>);

impl Lineage {
    pub fn new(parent: Option<&Self>, own: Serial) -> Self {
        Self(path(parent).iter().copied().chain([own]).collect())
    }

    pub fn own(&self) -> Serial {
        self.0[self.0.len() - 1]
    }

    pub fn root(&self) -> Serial {
        self.0[0]
    }

    pub fn parent(&self) -> Option<Serial> {
        self.0.iter().rev().nth(1).copied()
    }

    pub fn path(&self) -> &[Serial] {
        &self.0
    }

    /// Whether `other` is this transaction or a descendant of it.
    pub fn encloses(&self, other: Option<&Self>) -> bool {
        path(other).get(self.0.len() - 1) == Some(&self.own())
    }
}

impl PartialEq for Lineage {
    fn eq(&self, other: &Self) -> bool {
        self.own() == other.own()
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
    pub readers: Vec<Lineage>,
    pub exclusive_readers: Vec<Lineage>,
    pub taker: Option<Lineage>,
    /// Whether the taker has written a replacement, which dirty reads then see instead.
    pub replaced: bool,
    pub hold: Option<Hold>,
    /// Set if the taker is a worker.
    pub retries: Option<Retries>,
    /// Until then nobody can see it.
    pub due: Option<Time>,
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

impl Locks {
    pub fn is_empty(&self) -> bool {
        self.hold.is_none() && self.due.is_none() && self.holders().next().is_none()
    }

    /// The transactions that keep others from reading.
    pub fn exclusive_holders(&self) -> impl Iterator<Item = &Lineage> {
        self.writer.iter().chain(&self.taker).chain(&self.exclusive_readers)
    }

    /// The transactions that keep others from taking.
    pub fn holders(&self) -> impl Iterator<Item = &Lineage> {
        self.exclusive_holders().chain(&self.readers)
    }

    /// The transactions that keep a lookup from having what it wants.
    pub fn in_the_way_of(&self, want: Want) -> impl Iterator<Item = &Lineage> {
        self.exclusive_holders().chain(self.readers.iter().filter(move |_| want == Want::Sole))
    }

    pub fn read_gate(&self) -> Gate<'_> {
        self.gate(self.exclusive_holders())
    }

    pub fn take_gate(&self) -> Gate<'_> {
        self.gate(self.holders())
    }

    /// A lock can be had if the only conflicting ones are held by ancestors (TX.3.5).
    fn gate<'a>(&self, conflicting: impl Iterator<Item = &'a Lineage>) -> Gate<'a> {
        if self.taker.is_some() || self.hold.is_some() || self.due.is_some() {
            return Gate::Nobody;
        }
        let mut deepest = None;
        for holder in conflicting {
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
        for readers in [&mut self.readers, &mut self.exclusive_readers] {
            if let Some(position) = readers.iter().position(|reader| reader == from) {
                readers.swap_remove(position);
                readers.extend(heir.filter(|heir| !readers.contains(heir)).cloned());
            }
        }
    }

    pub fn strongest(&self, holder: &Lineage) -> Lock {
        if self.writer.as_ref() == Some(holder) {
            Lock::Wrote
        } else if self.taker.as_ref() == Some(holder) {
            if self.replaced { Lock::Replaced } else { Lock::Took }
        } else if self.exclusive_readers.contains(holder) {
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
            Lock::ReadExclusively => self.exclusive_readers.push(holder.clone()),
            Lock::Read => self.readers.push(holder.clone()),
        }
    }

    fn presence(&self) -> Presence {
        match (&self.writer, &self.taker, self.hold) {
            (Some(_), Some(_), _) | (_, None, Some(Hold::Delivered(_))) => Presence::Leaving,
            (Some(_), None, _) => Presence::Uncommitted,
            (None, ..) if self.replaced => Presence::Replaced,
            (None, ..) => Presence::Committed,
        }
    }
}

/// How a locked entry looks to reads that ignore locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    Committed,
    /// Committed, but updated under a transaction.
    Replaced,
    Uncommitted,
    /// Counts as taken, though it may yet come back.
    Leaving,
}

/// Indexes file entries by who may have them, so that no lookup steps over locked ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shelf {
    /// Not locked at all.
    Free,
    /// Not due yet, and so on no other shelf.
    Delayed,
    /// Every other locked entry is on exactly one of these.
    Held(Presence),
    /// Locked, yet readable by anyone or within a transaction.
    Readable(Option<Serial>),
    /// Locked, yet takeable within a transaction.
    Takeable(Serial),
}

pub type Shelves = SmallVec<[Shelf; 4]>;

impl Shelf {
    pub const HELD: [Self; 4] = [
        Self::Held(Presence::Committed),
        Self::Held(Presence::Replaced),
        Self::Held(Presence::Uncommitted),
        Self::Held(Presence::Leaving),
    ];

    /// The shelves that an entry with these locks is on.
    pub fn of(locks: Option<&Locks>) -> Shelves {
        let Some(locks) = locks else { return smallvec![Self::Free] };
        if locks.due.is_some() {
            return smallvec![Self::Delayed];
        }
        let mut shelves: Shelves = smallvec![Self::Held(locks.presence())];
        match locks.read_gate() {
            Gate::Anyone => shelves.push(Self::Readable(None)),
            Gate::Within(owner) => shelves.push(Self::Readable(Some(owner.own()))),
            Gate::Nobody => return shelves,
        }
        if let Gate::Within(owner) = locks.take_gate() {
            shelves.push(Self::Takeable(owner.own()));
        }
        shelves
    }
}

/// What a lookup needs of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Want {
    /// To share it with other readers.
    Shared,
    /// To have it alone: to take, update or exclusively read it.
    Sole,
    Committed,
    Dirty,
}

impl Want {
    /// The shelves whose entries will do. No entry is on two of them.
    pub fn shelves(self, under: Option<&Lineage>) -> Shelves {
        let own = path(under).iter().copied();
        let mut shelves: Shelves = smallvec![Shelf::Free];
        match self {
            Self::Shared => {
                shelves.push(Shelf::Readable(None));
                own.for_each(|serial| shelves.push(Shelf::Readable(Some(serial))));
            }
            Self::Sole => own.for_each(|serial| shelves.push(Shelf::Takeable(serial))),
            Self::Committed => {
                shelves.extend([Presence::Committed, Presence::Replaced].map(Shelf::Held))
            }
            Self::Dirty => {
                shelves.extend([Presence::Committed, Presence::Uncommitted].map(Shelf::Held))
            }
        }
        shelves
    }

    pub fn is_met_by(self, locks: Option<&Locks>, under: Option<&Lineage>) -> bool {
        let wanted = self.shelves(under);
        Shelf::of(locks).iter().any(|shelf| wanted.contains(shelf))
    }
}
