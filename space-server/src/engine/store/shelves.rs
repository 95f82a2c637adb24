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
/// One word holds its kind, timing, presence and owner, from the highest bits down, since every
/// change to an entry compares and copies several. What a kind has no use for is fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shelf(u64);

/// Serials count up from 1, so no two open transactions agree in this many bits.
const OWNER_BITS: u32 = 57;
const PRESENCE_BITS: u32 = 3;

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
    pub const EXPIRED: Self = Self::new(Kind::Expired, Due, Presence::Committed, Serial::MIN);

    const fn new(kind: Kind, timing: Timing, presence: Presence, owner: Serial) -> Self {
        let class = ((kind as u64) << 1 | timing as u64) << PRESENCE_BITS | presence as u64;
        Self(class << OWNER_BITS | owner.0 & ((1 << OWNER_BITS) - 1))
    }

    /// Nobody holds it, and it is on no other shelf.
    pub const fn free(timing: Timing) -> Self {
        Self::new(Kind::Free, timing, Presence::Committed, Serial::MIN)
    }

    /// Every other entry is on exactly one of these.
    pub const fn held(timing: Timing, presence: Presence) -> Self {
        Self::new(Kind::Held, timing, presence, Serial::MIN)
    }

    /// Locked, yet readable by anyone.
    fn shared(timing: Timing) -> Self {
        Self::new(Kind::Shared, timing, Presence::Committed, Serial::MIN)
    }

    /// Readable within a transaction.
    fn readable(timing: Timing, owner: Serial) -> Self {
        Self::new(Kind::Readable, timing, Presence::Committed, owner)
    }

    /// Takeable within a transaction.
    fn takeable(timing: Timing, owner: Serial) -> Self {
        Self::new(Kind::Takeable, timing, Presence::Committed, owner)
    }

    /// Gone, as far as this transaction and its descendants can tell.
    pub fn taken(timing: Timing, owner: Serial) -> Self {
        Self::new(Kind::Taken, timing, Presence::Committed, owner)
    }

    /// Written by this transaction, which cannot read it now.
    pub fn lent(timing: Timing, presence: Presence, owner: Serial) -> Self {
        Self::new(Kind::Lent, timing, presence, owner)
    }

    /// Whether its kind is this one or a later one.
    fn is_from(self, kind: Kind) -> bool {
        self >= Self::new(kind, Due, Presence::Committed, Serial::MIN)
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
        self.is_from(Kind::Readable)
    }

    /// Whether no lookup takes its entries from it.
    pub fn is_out_of_reach(self) -> bool {
        let leaving = |timing| Self::held(timing, Presence::Leaving);
        self.is_from(Kind::Taken) || [Self::EXPIRED, leaving(Due), leaving(Delayed)].contains(&self)
    }

    /// The shelves that an entry with these locks is on. The first belongs to no transaction.
    #[inline]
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

    fn of_locked(locks: &Locks) -> Shelves {
        let timing = locks.timing();
        if locks.lapse.is_some() {
            return Self::EXPIRED.alone();
        } else if locks.is_unheld() {
            return Self::free(timing).alone();
        }
        let (presence, read_gate) = (locks.presence(), locks.read_gate());
        let lent = locks.writer.as_ref().and_then(|writer| match read_gate {
            Gate::Within(owner) if owner == writer => None,
            _ => Some(Self::lent(timing, presence, writer.own())),
        });
        let (seen, takeable) = match (read_gate, locks.take_gate()) {
            (Gate::Nobody, _) => {
                (locks.settled_taker().map(|taker| Self::taken(timing, taker.own())), None)
            }
            (Gate::Anyone, take_gate) => (Some(Self::shared(timing)), take_gate.owner()),
            (Gate::Within(owner), take_gate) => {
                (Some(Self::readable(timing, owner.own())), take_gate.owner())
            }
        };
        let (held, takeable) =
            (Self::held(timing, presence), takeable.map(|owner| Self::takeable(timing, owner)));
        // Pushing on a list would be several times as slow.
        let (shelves, len) = match (lent, seen, takeable) {
            (Some(lent), Some(seen), Some(takeable)) => ([held, lent, seen, takeable], 4),
            (Some(first), Some(second), None) | (None, Some(first), Some(second)) => {
                ([held, first, second, held], 3)
            }
            (Some(only), None, _) | (None, Some(only), None) => ([held, only, held, held], 2),
            (None, None, _) => ([held; 4], 1),
        };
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
