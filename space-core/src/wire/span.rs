//! Lengths of time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A length of time in nanoseconds. Anything past about 584 years is for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Option<u64>", into = "Option<u64>")]
pub struct Span(pub u64);

impl Span {
    /// No time at all.
    pub const ZERO: Self = Self(0);
    /// No end.
    pub const FOREVER: Self = Self(u64::MAX);

    /// What is left of this span after `spent`.
    pub fn less(self, spent: Duration) -> Self {
        Duration::from(self).saturating_sub(spent).into()
    }
}

impl From<Duration> for Span {
    #[inline]
    fn from(duration: Duration) -> Self {
        duration.as_nanos().try_into().map_or(Self::FOREVER, Self)
    }
}

impl From<Span> for Duration {
    #[inline]
    fn from(span: Span) -> Self {
        Option::from(span).map_or(Self::MAX, Self::from_nanos)
    }
}

impl From<Option<u64>> for Span {
    #[inline]
    fn from(nanos: Option<u64>) -> Self {
        nanos.map_or(Self::FOREVER, Self)
    }
}

impl From<Span> for Option<u64> {
    #[inline]
    fn from(span: Span) -> Self {
        (span != Span::FOREVER).then_some(span.0)
    }
}
