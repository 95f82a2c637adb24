//! What a call needs of an entry.

use space_core::wire::Unless;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Want {
    /// To share it with other readers.
    Shared,
    /// To have it alone: to take, update or exclusively read it.
    Sole,
    Committed,
    Dirty,
    /// That there is none, so that it can write one.
    Absence(Unless),
}

/// Whether an entry is due yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Timing {
    Due,
    Delayed,
}

/// Which entries a call sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Reach {
    Due,
    /// Delayed ones too.
    All,
}

impl Reach {
    #[inline]
    pub fn timings(self) -> &'static [Timing] {
        match self {
            Self::Due => &[Timing::Due],
            Self::All => &[Timing::Due, Timing::Delayed],
        }
    }

    #[inline]
    pub fn covers(self, timing: Timing) -> bool {
        self == Self::All || timing == Timing::Due
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Need {
    pub want: Want,
    pub reach: Reach,
}
