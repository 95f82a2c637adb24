//! What a template's setters take.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use serde::Serialize;

use crate::codec::{self, CodecError, with_scratch};
use crate::condition::Test;
use crate::field::Field;
use crate::interval::Interval;

/// What a template's setter takes for a field of type `T`: a `T`, a `&T`, or a `&str` for text.
///
/// For integers, floats and strings, and `Option`s of them, it also takes any range.
/// It is not for other crates to implement.
#[diagnostic::on_unimplemented(message = "a field of type `{T}` cannot be matched with `{Self}`")]
pub trait Match<T> {
    #[doc(hidden)]
    fn __test(self, field: &Field<T>) -> Result<Test, CodecError>;
}

pub(crate) fn equals(
    encode: impl FnOnce(&mut Vec<u8>) -> Result<(), CodecError>,
) -> Result<Test, CodecError> {
    with_scratch(|value| encode(value).map(|()| Test::Equals(value[..].into())))
}

pub(crate) fn within<T: Serialize + ?Sized>(
    range: &impl RangeBounds<T>,
) -> Result<Test, CodecError> {
    Interval::of(range).map(|interval| Test::Within(Box::new(interval)))
}

impl<T> Match<T> for T {
    fn __test(self, field: &Field<T>) -> Result<Test, CodecError> {
        <&T as Match<T>>::__test(&self, field)
    }
}

impl<T> Match<T> for &T {
    fn __test(self, field: &Field<T>) -> Result<Test, CodecError> {
        equals(|out| (field.encode)(self, out))
    }
}

impl Match<String> for &str {
    fn __test(self, _: &Field<String>) -> Result<Test, CodecError> {
        equals(|out| codec::encode(self, out))
    }
}

impl Match<Option<String>> for &str {
    fn __test(self, _: &Field<Option<String>>) -> Result<Test, CodecError> {
        equals(|out| codec::encode(self, out))
    }
}

/// A type whose values the server can put in order.
#[diagnostic::on_unimplemented(
    message = "a range cannot match `{Self}`, only integers, floats and strings"
)]
pub trait Ordered: Serialize {}

macro_rules! ordered {
    ($($type:ty),*) => {$(impl Ordered for $type {})*};
}

ordered!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64, String);

macro_rules! ranges {
    (@one [$($generics:tt)*] $field:ty, $bound:ty, $range:ty) => {
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Match<$field> for $range {
            fn __test(self, _: &Field<$field>) -> Result<Test, CodecError> {
                within::<$bound>(&self)
            }
        }
    };
    (@each $generics:tt $field:ty, $bound:ty, $($range:ty),*) => {
        $(ranges!(@one $generics $field, $bound, $range);)*
    };
    ($($generics:tt $field:ty => $bound:ty;)*) => {$(
        ranges!(@each $generics $field, $bound,
            Range<$bound>, RangeInclusive<$bound>, RangeFrom<$bound>, RangeTo<$bound>,
            RangeToInclusive<$bound>, (Bound<$bound>, Bound<$bound>));
    )*};
}

ranges! {
    [T: Ordered] T => T;
    [T: Ordered] Option<T> => T;
    ['a] String => &'a str;
    ['a] Option<String> => &'a str;
}
ranges!(@each [T: Ordered] T, T, RangeFull);
ranges!(@each [T: Ordered] Option<T>, T, RangeFull);
