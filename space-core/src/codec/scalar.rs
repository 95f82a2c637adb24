//! The values that have an order.

use std::cmp::Reverse;

use super::item::Item;

/// Only those of one [`kind`](Self::kind) are meant to be compared.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Scalar<'a> {
    Negative(Reverse<u128>),
    Unsigned(u128),
    /// Never NaN.
    Float(f64),
    Text(&'a str),
}

impl<'a> Scalar<'a> {
    pub fn read(mut encoded: &'a [u8]) -> Option<Self> {
        match Item::read(&mut encoded).ok()? {
            Item::Negative(n) => Some(Self::Negative(Reverse(n))),
            Item::Unsigned(n) => Some(Self::Unsigned(n)),
            Item::Float(float) if !float.is_nan() => Some(Self::Float(float)),
            Item::Text(text) => Some(Self::Text(text)),
            _ => None,
        }
    }

    /// The same for all integers, for all floats, and for all texts.
    pub fn kind(self) -> u8 {
        match self {
            Self::Negative(_) | Self::Unsigned(_) => 1,
            Self::Float(_) => 2,
            Self::Text(_) => 3,
        }
    }
}
