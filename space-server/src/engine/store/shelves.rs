//! How indexes sort entries by who may have them, so that no lookup steps over locked ones.

use smallvec::SmallVec;
use space_core::ids::Serial;

use super::locks::{Gate, Hold, Lineage, Locks, path};
use super::need::Timing::{Delayed, Due};
use super::need::{Need, Reach, Timing, Want};

/// How a locked entry looks to calls that ignore locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
///
/// It is no enum with data, since those are slow to compare. What a kind has no use for is fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shelf {
    kind: Kind,
    timing: Timing,
    presence: Presence,
    owner: Serial,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Kind {
    Free,
    Expired,
    Held,
    Shared,
    Readable,
    Takeable,
    Taken,
    Lent,
}

/// The kinds of shelf.
impl Shelf {
    /// Past its lease but still being delivered or holding its group, and so on no other shelf.
    pub const EXPIRED: Self = Self { kind: Kind::Expired, ..Self::free(Due) };

    /// Nobody holds it, and it is on no other shelf.
    pub const fn free(timing: Timing) -> Self {
        Self { kind: Kind::Free, timing, presence: Presence::Committed, owner: Serial::MIN }
    }

    /// Every other entry is on exactly one of these.
    pub const fn held(timing: Timing, presence: Presence) -> Self {
        Self { kind: Kind::Held, presence, ..Self::free(timing) }
    }

    /// Locked, yet readable by anyone.
    fn shared(timing: Timing) -> Self {
        Self { kind: Kind::Shared, ..Self::free(timing) }
    }

    /// Readable within a transaction.
    fn readable(timing: Timing, owner: Serial) -> Self {
        Self { kind: Kind::Readable, owner, ..Self::free(timing) }
    }

    /// Takeable within a transaction.
    fn takeable(timing: Timing, owner: Serial) -> Self {
        Self { kind: Kind::Takeable, owner, ..Self::free(timing) }
    }

    /// Gone, as far as this transaction and its descendants can tell.
    pub fn taken(timing: Timing, owner: Serial) -> Self {
        Self { kind: Kind::Taken, owner, ..Self::free(timing) }
    }

    /// Written by this transaction, which cannot read it now.
    pub fn lent(timing: Timing, presence: Presence, owner: Serial) -> Self {
        Self { kind: Kind::Lent, timing, presence, owner }
    }
}

pub type Shelves = SmallVec<[Shelf; 4]>;

impl Shelf {
    /// Every entry that has not expired is on exactly one of these.
    pub const PRIMARY: [Self; 12] = [
        Self::held(Due, Presence::Committed),
        Self::held(Due, Presence::Taken),
        Self::held(Due, Presence::Replaced),
        Self::held(Due, Presence::Uncommitted),
        Self::held(Due, Presence::Leaving),
        Self::held(Delayed, Presence::Committed),
        Self::held(Delayed, Presence::Taken),
        Self::held(Delayed, Presence::Replaced),
        Self::held(Delayed, Presence::Uncommitted),
        Self::held(Delayed, Presence::Leaving),
        Self::free(Delayed),
        Self::free(Due),
    ];

    #[inline]
    pub fn all_held(reach: Reach) -> &'static [Self] {
        &Self::PRIMARY[..5 * reach.timings().len()]
    }

    pub fn delayed() -> &'static [Self] {
        &Self::PRIMARY[5..11]
    }

    /// Whether it belongs to one transaction.
    pub fn is_owned(self) -> bool {
        self.kind >= Kind::Readable
    }

    /// Whether no lookup takes its entries from it.
    pub fn is_out_of_reach(self) -> bool {
        matches!(
            (self.kind, self.presence),
            (Kind::Expired | Kind::Taken | Kind::Lent, _) | (Kind::Held, Presence::Leaving)
        )
    }

    /// The shelves that an entry with these locks is on. The first belongs to no transaction.
    pub fn of(locks: Option<&Locks>) -> Shelves {
        match locks {
            None => Self::free(Due).alone(),
            Some(locks) => Self::of_locked(locks),
        }
    }

    #[inline]
    fn alone(self) -> Shelves {
        Shelves::from_buf_and_len([self; 4], 1)
    }

    #[inline]
    fn of_locked(locks: &Locks) -> Shelves {
        let timing = locks.timing();
        if locks.lapse.is_some() {
            return Self::EXPIRED.alone();
        } else if locks.is_unheld() {
            return Self::free(timing).alone();
        }
        let (presence, read_gate) = (locks.presence(), locks.read_gate());
        // Pushing on the list itself would be several times as slow.
        let (mut shelves, mut len) = ([Self::held(timing, presence); 4], 1);
        let mut push = |shelf| {
            shelves[len] = shelf;
            len += 1;
        };
        if let Some(writer) = &locks.writer
            && !matches!(read_gate, Gate::Within(owner) if owner == writer)
        {
            push(Self::lent(timing, presence, writer.own()));
        }
        match (read_gate, locks.settled_taker()) {
            (Gate::Anyone, _) => push(Self::shared(timing)),
            (Gate::Within(owner), _) => push(Self::readable(timing, owner.own())),
            (Gate::Nobody, Some(taker)) => push(Self::taken(timing, taker.own())),
            (Gate::Nobody, None) => {}
        }
        if !matches!(read_gate, Gate::Nobody)
            && let Gate::Within(owner) = locks.take_gate()
        {
            push(Self::takeable(timing, owner.own()));
        }
        Shelves::from_buf_and_len(shelves, len)
    }
}

impl Need {
    /// The shelves whose entries will do. No entry is on two of them.
    #[inline]
    pub fn shelves(self, under: Option<&Lineage>) -> Shelves {
        let (own, mut shelves) = (path(under), Shelves::new());
        for &timing in self.reach.timings() {
            let held = |presence| Shelf::held(timing, presence);
            shelves.push(Shelf::free(timing));
            match self.want {
                Want::Shared | Want::Absence(_) => {
                    shelves.push(Shelf::shared(timing));
                    own.iter().for_each(|serial| shelves.push(Shelf::readable(timing, *serial)));
                }
                Want::Sole => {
                    own.iter().for_each(|serial| shelves.push(Shelf::takeable(timing, *serial)))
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
