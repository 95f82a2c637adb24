//! An entry's place in the order that a template asks for.

use std::cmp::Ordering;
use std::ops::Bound::{self, Excluded, Unbounded};

use space_core::arrangement::{Direction, Order};
use space_core::codec::{Body, Scalar};
use space_core::condition::Test;
use space_core::interval::Rank;
use space_core::times::TimeScale;

use crate::engine::cost::spend_on_bytes;

const PREFIX_BYTES: usize = 16;

/// The least comes first.
#[derive(Clone, Debug)]
pub struct Priority {
    /// The start of the value's rank, inverted if the highest comes first.
    prefix: [u64; 2],
    /// Set if other values may have the same prefix.
    whole: Option<Box<WholeValue>>,
}

/// It shares the entry's bytes, since a text can be very long.
#[derive(Clone, Debug)]
struct WholeValue {
    bytes: Body,
    start: usize,
    direction: Direction,
}

impl Priority {
    pub const FIRST: Self = Self { prefix: [0; 2], whole: None };
    /// That of every value that has no order.
    pub const LAST: Self = Self { prefix: [u64::MAX; 2], whole: None };

    /// `value` is encoded, and a part of `bytes`.
    #[inline]
    pub fn of(order: Order, bytes: &Body, value: &[u8]) -> Self {
        let scales = [TimeScale::Instants, TimeScale::Durations].into_iter();
        let mut times =
            scales.filter(|_| order.reads_times).map(|scale| Rank::on(Some(scale), value));
        let time = times.find(|rank| !rank.as_bytes().is_empty());
        let is_time = time.is_some();
        let rank = time.unwrap_or_else(|| Rank::of(value));
        let (rank, mut prefix) = (rank.as_bytes(), [0; PREFIX_BYTES]);
        if rank.is_empty() {
            return Self::LAST;
        }
        prefix.iter_mut().zip(rank).for_each(|(to, from)| *to = *from);
        let prefix = match order.direction {
            Direction::Lowest => u128::from_be_bytes(prefix),
            Direction::Highest => !u128::from_be_bytes(prefix),
        };
        // A prefix is filled up with zeros, so it cannot tell a text from the same with zeros at its end.
        let is_ambiguous = rank.len() > PREFIX_BYTES
            || rank.ends_with(&[0]) && matches!(Scalar::read(value), Some(Scalar::Text(_)));
        let whole = (is_ambiguous && !is_time).then(|| {
            let start = value.as_ptr().addr() - bytes.as_ptr().addr();
            Box::new(WholeValue { bytes: Body::clone(bytes), start, direction: order.direction })
        });
        Self { prefix: [(prefix >> 64) as u64, prefix as u64], whole }
    }

    /// Bounds between which all values lie that pass a test of the ordered field, the first one first.
    pub fn bounds(order: Order, test: &Test) -> Option<(Bound<Self>, Bound<Self>)> {
        let interval = match test {
            Test::During(_, interval) if order.reads_times => interval,
            Test::Within(interval) if !(order.reads_times && interval.is_of_texts()) => interval,
            _ => return None,
        };
        let (low, high) = interval.ends();
        let (first, last) =
            if order.direction == Direction::Lowest { (low, high) } else { (high, low) };
        let [first, last] = [first, last].map(|end| {
            end.map(|value| {
                let bytes = Body::from(&value[..]);
                Self::of(order, &bytes, &bytes)
            })
        });
        Some((first, if let Unbounded = last { Excluded(Self::LAST) } else { last }))
    }

    /// It orders all values but long texts that begin alike.
    pub fn prefix(&self) -> [u64; 2] {
        self.prefix
    }

    pub fn heap_bytes(&self) -> usize {
        if self.whole.is_some() { size_of::<WholeValue>() } else { 0 }
    }
}

impl WholeValue {
    fn scalar(&self) -> Option<Scalar<'_>> {
        let scalar = Scalar::read(&self.bytes[self.start..]);
        if let Some(Scalar::Text(text)) = scalar {
            spend_on_bytes(text.len());
        }
        scalar
    }
}

impl Ord for Priority {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.prefix.cmp(&other.prefix).then_with(|| {
            let Some(either) = self.whole.as_ref().or(other.whole.as_ref()) else {
                return Ordering::Equal;
            };
            // A value that fits its prefix is the lower one.
            let [this, that] = [self, other].map(|priority| priority.whole.as_ref()?.scalar());
            let ascending = this.partial_cmp(&that).unwrap_or(Ordering::Equal);
            if either.direction == Direction::Lowest { ascending } else { ascending.reverse() }
        })
    }
}

impl PartialOrd for Priority {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Priority {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Priority {}
