//! Ranges in templates, and the order of encoded values.

use std::fmt;
use std::ops::{Bound, RangeBounds};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::codec::{self, CodecError, Item, Rendered, Scalar, Value, with_scratch};
use crate::times::TimeScale;

/// A rank keeps this many bytes of a text, which bounds the memory of an index.
const RANKED_TEXT: usize = 255;

/// The integers, floats or texts between two encoded bounds.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Interval(Bound<Value>, Bound<Value>);

impl Interval {
    pub(crate) fn new(low: Bound<Value>, high: Bound<Value>) -> Result<Self, CodecError> {
        let interval = Self(low, high);
        interval.check().map(|()| interval)
    }

    /// Its two ends, encoded.
    pub fn ends(&self) -> (Bound<&Value>, Bound<&Value>) {
        (self.0.as_ref(), self.1.as_ref())
    }

    pub fn is_of_texts(&self) -> bool {
        matches!(self.bounds().next().and_then(Scalar::read), Some(Scalar::Text(_)))
    }

    /// The encoded bounds that it has.
    pub(crate) fn bounds(&self) -> impl Iterator<Item = &[u8]> {
        [&self.0, &self.1].into_iter().filter_map(|bound| match bound {
            Bound::Included(value) | Bound::Excluded(value) => Some(&**value),
            Bound::Unbounded => None,
        })
    }

    pub(crate) fn check(&self) -> Result<(), CodecError> {
        let first = self.bounds().next().and_then(Scalar::read);
        self.bounds().try_for_each(|bound| {
            codec::validate(bound)?;
            match first.zip(Scalar::read(bound)) {
                Some((first, bound)) if first.kind() == bound.kind() => Ok(()),
                _ => Err(CodecError::new("a range's bounds must be both integers, both floats or both texts, and not NaN; for times, use `time_range`")),
            }
        })
    }

    pub(crate) fn contains(&self, value: &[u8]) -> bool {
        let Some(value) = Scalar::read(value) else { return false };
        let is_of_its_kind = self
            .bounds()
            .next()
            .and_then(Scalar::read)
            .is_some_and(|bound| bound.kind() == value.kind());
        let [low, high] =
            [&self.0, &self.1].map(|bound| bound.as_ref().map(|bound| Scalar::read(bound)));
        is_of_its_kind && (low, high).contains(&Some(value))
    }

    /// Whether no value outside it has one of its [`ranks`](Self::ranks).
    pub fn has_exact_ranks(&self) -> bool {
        !self.bounds().any(is_cut_short)
    }

    /// The least and the greatest rank that a value in it can have.
    pub fn ranks(&self) -> (Bound<Rank>, Bound<Rank>) {
        let kind = self.bounds().next().and_then(Scalar::read).map_or(0, Scalar::kind);
        let rank = |bound: &Bound<Value>, unbounded| match bound {
            Bound::Excluded(value) if !is_cut_short(value) => Bound::Excluded(Rank::of(value)),
            Bound::Included(value) | Bound::Excluded(value) => Bound::Included(Rank::of(value)),
            Bound::Unbounded => unbounded,
        };
        let start_of = |kind| Rank(SmallVec::from_slice(&[kind]));
        (
            rank(&self.0, Bound::Included(start_of(kind))),
            rank(&self.1, Bound::Excluded(start_of(kind + 1))),
        )
    }
}

/// A time as the integer that the bounds of a range of times are compared with.
pub(crate) fn as_nanos(scale: TimeScale, value: &[u8]) -> Option<Value> {
    let nanos = Item::signed(scale.nanos(value)?);
    Some(with_scratch(|out| {
        nanos.write(out);
        out[..].into()
    }))
}

fn is_cut_short(value: &[u8]) -> bool {
    matches!(Scalar::read(value), Some(Scalar::Text(text)) if text.len() >= RANKED_TEXT)
}

impl fmt::Debug for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Bound::Included(low) => write!(f, "{:?}", Rendered(low))?,
            Bound::Excluded(low) => write!(f, "{:?}<", Rendered(low))?,
            Bound::Unbounded => {}
        }
        match &self.1 {
            Bound::Included(high) => write!(f, "..={:?}", Rendered(high)),
            Bound::Excluded(high) => write!(f, "..{:?}", Rendered(high)),
            Bound::Unbounded => f.write_str(".."),
        }
    }
}

/// Bytes that sort as the values do. All values that no range can hold share the least rank.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(SmallVec<[u8; 16]>);

impl Rank {
    /// Empty for the least rank.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// What it has allocated.
    pub fn heap_bytes(&self) -> usize {
        if self.0.spilled() { self.0.capacity() } else { 0 }
    }

    /// The rank of an encoded value, for a range of times if there is a scale.
    #[inline]
    pub fn on(scale: Option<TimeScale>, value: &[u8]) -> Self {
        match scale {
            None => Self::of(value),
            Some(scale) => as_nanos(scale, value).map(|nanos| Self::of(&nanos)).unwrap_or_default(),
        }
    }

    /// The rank of an encoded value.
    pub fn of(value: &[u8]) -> Self {
        let Some(scalar) = Scalar::read(value) else { return Self::default() };
        let mut rank = SmallVec::from_slice(&[scalar.kind()]);
        match scalar {
            // Canonical integers sort by size as they are, and none starts with another.
            Scalar::Negative(_) => {
                rank.extend([0].into_iter().chain(value.iter().map(|byte| !byte)))
            }
            Scalar::Unsigned(_) => rank.extend([1].into_iter().chain(value.iter().copied())),
            Scalar::Float(float) => {
                let flipped = if float < 0.0 { u64::MAX } else { 1 << 63 };
                rank.extend_from_slice(&(float.to_bits() ^ flipped).to_be_bytes());
            }
            Scalar::Text(text) => {
                rank.extend_from_slice(&text.as_bytes()[..text.len().min(RANKED_TEXT)])
            }
        }
        Self(rank)
    }
}
