//! What a template's setters take.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};
use std::time::{Duration, SystemTime};

use serde::Serialize;

use crate::arrangement::Role;
use crate::codec::{self, CodecError, Value, with_scratch};
use crate::condition::Test;
use crate::field::Field;
use crate::interval::{Interval, as_nanos};
use crate::lease_id::Fence;
use crate::times::TimeScale;

/// What a template's setter takes for a field of type `T`: a `T`, a `&T`, or a `&str` for text.
///
/// For integers, floats, strings and times, and `Option`s of them, it also takes any range, and
/// [`Highest`](crate::Highest) or [`Lowest`](crate::Lowest). For any field it takes [`Grouped`](crate::Grouped).
/// It is not for other crates to implement.
#[diagnostic::on_unimplemented(
    message = "a field of type `{T}` cannot be matched with `{Self}`",
    note = "ranges are for integers, floats, strings, `SystemTime` and `Duration`, and with the features `chrono` and `jiff` for `DateTime` and `Timestamp`",
    note = "for an `Option<String>`, give the `&str` by itself or `None`, and not `Some(&str)`"
)]
pub trait Match<T> {
    #[doc(hidden)]
    fn __test(self, field: &Field<T>) -> Result<Option<Test>, CodecError>;

    #[doc(hidden)]
    fn __role(&self) -> Option<Role> {
        None
    }
}

pub(crate) fn equals(
    encode: impl FnOnce(&mut Vec<u8>) -> Result<(), CodecError>,
) -> Result<Test, CodecError> {
    with_scratch(|value| encode(value).map(|()| Test::Equals(value[..].into())))
}

/// A range between the encoded bounds. It is one of times if `scale` says so of its first bound.
pub(crate) fn within<T: ?Sized>(
    range: &impl RangeBounds<T>,
    encode: impl Fn(&T, &mut Vec<u8>) -> Result<(), CodecError>,
    scale: impl FnOnce(&[u8]) -> Result<Option<TimeScale>, CodecError>,
) -> Result<Test, CodecError> {
    let encode = |bound| with_scratch(|out| encode(bound, out).map(|()| Value::from(&out[..])));
    let (low, high) = (try_map(range.start_bound(), encode)?, try_map(range.end_bound(), encode)?);
    let scale = match (&low, &high) {
        (Included(first) | Excluded(first), _) | (_, Included(first) | Excluded(first)) => {
            scale(first)?
        }
        (Unbounded, Unbounded) => None,
    };
    let Some(scale) = scale else { return Ok(Test::Within(Box::new(Interval::new(low, high)?))) };
    let nanos = |bound: Value| {
        as_nanos(scale, &bound).ok_or_else(|| {
            CodecError::new("a range's bounds must be both instants or both durations")
        })
    };
    Ok(Test::During(scale, Box::new(Interval::new(try_map(low, nanos)?, try_map(high, nanos)?)?)))
}

fn try_map<A, B>(
    bound: Bound<A>,
    map: impl Fn(A) -> Result<B, CodecError>,
) -> Result<Bound<B>, CodecError> {
    Ok(match bound {
        Included(value) => Included(map(value)?),
        Excluded(value) => Excluded(map(value)?),
        Unbounded => Unbounded,
    })
}

impl<T> Match<T> for T {
    fn __test(self, field: &Field<T>) -> Result<Option<Test>, CodecError> {
        <&T as Match<T>>::__test(&self, field)
    }
}

impl<T> Match<T> for &T {
    fn __test(self, field: &Field<T>) -> Result<Option<Test>, CodecError> {
        equals(|out| (field.encode)(self, out)).map(Some)
    }
}

impl<T> Field<T> {
    /// Encodes `part` as this field would the `whole` that holds it. Only a codec of its own needs that made.
    fn encode_part<P: Serialize + ?Sized>(
        &self,
        part: &P,
        whole: impl FnOnce() -> T,
        out: &mut Vec<u8>,
    ) -> Result<(), CodecError> {
        if self.has_own_codec { (self.encode)(&whole(), out) } else { codec::encode(part, out) }
    }
}

impl Match<String> for &str {
    fn __test(self, field: &Field<String>) -> Result<Option<Test>, CodecError> {
        equals(|out| field.encode_part(self, || self.into(), out)).map(Some)
    }
}

impl Match<Option<String>> for &str {
    fn __test(self, field: &Field<Option<String>>) -> Result<Option<Test>, CodecError> {
        equals(|out| field.encode_part(self, || Some(self.into()), out)).map(Some)
    }
}

/// A type whose values the server can put in order.
#[diagnostic::on_unimplemented(
    message = "a range cannot match `{Self}`, only integers, floats, strings and times",
    note = "the times of chrono and jiff need the features of those names"
)]
pub trait Ordered: Serialize + Clone {
    /// Set if it is a time.
    const SCALE: Option<TimeScale> = None;
}

macro_rules! ordered {
    ($($type:ty),*) => {$(impl Ordered for $type {})*};
}

ordered!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64, String, Fence);

impl Ordered for Duration {
    const SCALE: Option<TimeScale> = Some(TimeScale::Durations);
}

impl Ordered for SystemTime {
    const SCALE: Option<TimeScale> = Some(TimeScale::Instants);
}

#[cfg(feature = "chrono")]
impl<Zone: chrono::TimeZone> Ordered for chrono::DateTime<Zone> {
    const SCALE: Option<TimeScale> = Some(TimeScale::Instants);
}

#[cfg(feature = "jiff")]
impl Ordered for jiff::Timestamp {
    const SCALE: Option<TimeScale> = Some(TimeScale::Instants);
}

macro_rules! ranges {
    (@one [$($generics:tt)*] $field:ty, $bound:ty, $whole:expr, $scale:expr, $range:ty) => {
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Match<$field> for $range {
            fn __test(self, field: &Field<$field>) -> Result<Option<Test>, CodecError> {
                let encode = |bound: &$bound, out: &mut _| field.encode_part(bound, || $whole(bound), out);
                // A field's own codec may store a time as a number, which sorts as it is.
                within(&self, encode, |first| Ok($scale.filter(|scale: &TimeScale| scale.nanos(first).is_some()))).map(Some)
            }
        }
    };
    (@each $generics:tt $field:ty, $bound:ty, $whole:expr, $scale:expr, $($range:ty),*) => {
        $(ranges!(@one $generics $field, $bound, $whole, $scale, $range);)*
    };
    ($($generics:tt $field:ty => $bound:ty, $whole:expr, $scale:expr $(, $more:ty)?;)*) => {$(
        ranges!(@each $generics $field, $bound, $whole, $scale,
            Range<$bound>, RangeInclusive<$bound>, RangeFrom<$bound>, RangeTo<$bound>,
            RangeToInclusive<$bound>, (Bound<$bound>, Bound<$bound>) $(, $more)?);
    )*};
}

ranges! {
    [T: Ordered] T => T, T::clone, T::SCALE, RangeFull;
    [T: Ordered] Option<T> => T, |bound: &T| Some(bound.clone()), T::SCALE, RangeFull;
    ['a] String => &'a str, |bound: &&str| String::from(*bound), None;
    ['a] Option<String> => &'a str, |bound: &&str| Some(String::from(*bound)), None;
}
