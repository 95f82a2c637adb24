//! How indexes sort entries by who may have them, so that no lookup steps over locked ones.

use smallvec::{SmallVec, smallvec};
use space_core::ids::Serial;

use super::locks::{Gate, Hold, Lineage, Locks, Want, path};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shelf {
    /// Not locked at all.
    Free,
    /// Not due yet, and so on no other shelf.
    Delayed,
    /// Past its lease but still being delivered, and so on no other shelf.
    Expired,
    /// Every other locked entry is on exactly one of these.
    Held(Presence),
    /// Locked, yet readable by anyone or within a transaction.
    Readable(Option<Serial>),
    /// Locked, yet takeable within a transaction.
    Takeable(Serial),
    /// Gone, as far as this transaction and its descendants can tell.
    Taken(Serial),
}

pub type Shelves = SmallVec<[Shelf; 4]>;

impl Shelf {
    pub const HELD: [Self; 4] = [
        Self::Held(Presence::Committed),
        Self::Held(Presence::Replaced),
        Self::Held(Presence::Uncommitted),
        Self::Held(Presence::Leaving),
    ];

    /// Whether it belongs to one transaction.
    pub fn is_owned(self) -> bool {
        matches!(self, Self::Readable(Some(_)) | Self::Takeable(_) | Self::Taken(_))
    }

    /// The shelves that an entry with these locks is on. The first belongs to no transaction.
    pub fn of(locks: Option<&Locks>) -> Shelves {
        let Some(locks) = locks else { return smallvec![Self::Free] };
        if locks.due.is_some() {
            return smallvec![Self::Delayed];
        } else if locks.has_expired {
            return smallvec![Self::Expired];
        }
        let mut shelves: Shelves = smallvec![Self::Held(locks.presence())];
        match locks.read_gate() {
            Gate::Anyone => shelves.push(Self::Readable(None)),
            Gate::Within(owner) => shelves.push(Self::Readable(Some(owner.own()))),
            Gate::Nobody => {
                shelves.extend(locks.settled_taker().map(|taker| Self::Taken(taker.own())));
                return shelves;
            }
        }
        if let Gate::Within(owner) = locks.take_gate() {
            shelves.push(Self::Takeable(owner.own()));
        }
        shelves
    }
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

impl Locks {
    fn presence(&self) -> Presence {
        match (&self.writer, &self.taker, self.hold) {
            (Some(_), Some(_), _) | (_, None, Some(Hold::Delivered(_))) => Presence::Leaving,
            (Some(_), None, _) => Presence::Uncommitted,
            (None, ..) if self.replaced => Presence::Replaced,
            (None, ..) => Presence::Committed,
        }
    }
}
