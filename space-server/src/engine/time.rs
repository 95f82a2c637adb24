//! The engine's time.

use serde::{Deserialize, Serialize};
use space_core::wire::Span;

/// Nanoseconds since 1970, on a clock that never goes back.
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

    pub fn after(self, span: impl Into<Span>) -> Self {
        Self(self.0.saturating_add(span.into().0))
    }

    pub fn until(self, later: Self) -> Span {
        if later == Self::NEVER { Span::FOREVER } else { Span(later.0.saturating_sub(self.0)) }
    }
}
