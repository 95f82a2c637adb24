//! How indexes sort entries by who may have them, so that no lookup steps over locked ones.

use smallvec::{SmallVec, smallvec};
use space_core::ids::Serial;

use super::locks::{Gate, Hold, Lineage, Locks, path};
use super::need::Timing::{Delayed, Due};
use super::need::{Need, Reach, Timing, Want};

/// How a locked entry looks to calls that ignore locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    Committed,
    /// Committed, but taken under a transaction.
    Taken,
    /// Committed, but updated under a transaction.
    Replaced,
    Uncommitted,
    /// Counts as taken, though it may yet come back.
    Leaving,
}

/// Delayed entries have shelves of their own, which only the calls that reach them look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shelf {
    /// Nobody holds it, and it is on no other shelf.
    Free(Timing),
    /// Past its lease but still being delivered or holding its group, and so on no other shelf.
    Expired,
    /// Every other entry is on exactly one of these.
    Held(Timing, Presence),
    /// Locked, yet readable by anyone.
    Shared(Timing),
    /// Readable within a transaction.
    Readable(Timing, Serial),
    /// Takeable within a transaction.
    Takeable(Timing, Serial),
    /// Gone, as far as this transaction and its descendants can tell.
    Taken(Timing, Serial),
    /// Written by this transaction, which cannot read it now.
    Lent(Timing, Presence, Serial),
}

pub type Shelves = SmallVec<[Shelf; 4]>;

impl Shelf {
    /// Every entry that has not expired is on exactly one of these.
    pub const PRIMARY: [Self; 12] = [
        Self::Held(Due, Presence::Committed),
        Self::Held(Due, Presence::Taken),
        Self::Held(Due, Presence::Replaced),
        Self::Held(Due, Presence::Uncommitted),
        Self::Held(Due, Presence::Leaving),
        Self::Held(Delayed, Presence::Committed),
        Self::Held(Delayed, Presence::Taken),
        Self::Held(Delayed, Presence::Replaced),
        Self::Held(Delayed, Presence::Uncommitted),
        Self::Held(Delayed, Presence::Leaving),
        Self::Free(Delayed),
        Self::Free(Due),
    ];

    #[inline]
    pub fn held(reach: Reach) -> &'static [Self] {
        &Self::PRIMARY[..5 * reach.timings().len()]
    }

    pub fn delayed() -> &'static [Self] {
        &Self::PRIMARY[5..11]
    }

    /// Whether it belongs to one transaction.
    pub fn is_owned(self) -> bool {
        matches!(self, Self::Readable(..) | Self::Takeable(..) | Self::Taken(..) | Self::Lent(..))
    }

    /// The shelves that an entry with these locks is on. The first belongs to no transaction.
    pub fn of(locks: Option<&Locks>) -> Shelves {
        let Some(locks) = locks else { return smallvec![Self::Free(Due)] };
        let (timing, presence) = (locks.timing(), locks.presence());
        if locks.lapse.is_some() {
            return smallvec![Self::Expired];
        } else if locks.is_unheld() {
            return smallvec![Self::Free(timing)];
        }
        let (mut shelves, read_gate): (Shelves, _) =
            (smallvec![Self::Held(timing, presence)], locks.read_gate());
        if let Some(writer) = &locks.writer
            && !matches!(read_gate, Gate::Within(owner) if owner.own() == writer.own())
        {
            shelves.push(Self::Lent(timing, presence, writer.own()));
        }
        match read_gate {
            Gate::Anyone => shelves.push(Self::Shared(timing)),
            Gate::Within(owner) => shelves.push(Self::Readable(timing, owner.own())),
            Gate::Nobody => {
                shelves.extend(locks.settled_taker().map(|taker| Self::Taken(timing, taker.own())));
                return shelves;
            }
        }
        if let Gate::Within(owner) = locks.take_gate() {
            shelves.push(Self::Takeable(timing, owner.own()));
        }
        shelves
    }
}

impl Need {
    /// The shelves whose entries will do. No entry is on two of them.
    #[inline]
    pub fn shelves(self, under: Option<&Lineage>) -> Shelves {
        let (own, mut shelves) = (path(under), Shelves::new());
        for &timing in self.reach.timings() {
            let held = |presence| Shelf::Held(timing, presence);
            shelves.push(Shelf::Free(timing));
            match self.want {
                Want::Shared | Want::Absence(_) => {
                    shelves.push(Shelf::Shared(timing));
                    own.iter().for_each(|serial| shelves.push(Shelf::Readable(timing, *serial)));
                }
                Want::Sole => {
                    own.iter().for_each(|serial| shelves.push(Shelf::Takeable(timing, *serial)))
                }
                Want::Committed => shelves
                    .extend([Presence::Committed, Presence::Taken, Presence::Replaced].map(held)),
                Want::Dirty => shelves.extend(
                    [Presence::Committed, Presence::Taken, Presence::Uncommitted].map(held),
                ),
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
            (None, Some(_), _) => Presence::Taken,
            (None, None, _) => Presence::Committed,
        }
    }
}
