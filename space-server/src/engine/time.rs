//! The engine's time.

use serde::{Deserialize, Serialize};
use space_core::wire::Span;

/// Nanoseconds since 1970, on a clock that never goes back and never steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Span", into = "Span")]
pub struct Time(pub u64);

impl From<Span> for Time {
    fn from(since_1970: Span) -> Self {
        Self(since_1970.0)
    }
}

impl From<Time> for Span {
    fn from(time: Time) -> Self {
        Self(time.0)
    }
}

impl Time {
    pub const NEVER: Self = Self(u64::MAX);

    /// No clock gets past this, which is in 2518. One that reached `NEVER` would find everything due, for good.
    pub const LATEST: Self = Self(u64::MAX - (1 << 60));

    pub fn after(self, span: impl Into<Span>) -> Self {
        Self(self.0.saturating_add(span.into().0))
    }

    /// What is never stays so.
    pub fn before(self, span: Span) -> Self {
        if self == Self::NEVER { self } else { Self(self.0.saturating_sub(span.0)) }
    }

    pub fn until(self, later: Self) -> Span {
        if later == Self::NEVER { Span::FOREVER } else { Span(later.0.saturating_sub(self.0)) }
    }
}

/// How far the wall clock is ahead of the engine's time, in nanoseconds.
///
/// The engine's time runs steadily, so leases and delays keep their length. A step of the wall clock
/// changes this instead. Times of day that come in or go out are converted with it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClockOffset(pub i64);

impl ClockOffset {
    pub fn between(wall: Time, now: Time) -> Self {
        Self(wall.0.wrapping_sub(now.0).cast_signed())
    }

    pub fn to_wall(self, time: Time) -> Time {
        shift(time, self.0)
    }

    pub fn to_engine(self, wall: Time) -> Time {
        shift(wall, self.0.saturating_neg())
    }
}

fn shift(time: Time, nanos: i64) -> Time {
    if time == Time::NEVER { time } else { Time(time.0.saturating_add_signed(nanos)) }
}
