//! What kind of value each field has been seen to hold, so that the command line can type what it is given.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use space_core::codec::{Item, Values};
use space_core::shape::Shape;

use crate::engine::cost::spend;

/// The most paths within fields that are known of one shape, and the longest, in bytes.
const PATHS: usize = 64;
const PATH_BYTES: usize = 128;
/// How many items of one entry are looked at, so that a huge list holds up nobody.
const ITEMS: usize = 1 << 14;
/// Later elements of a list count as this one. The earlier ones may be those of a tuple.
pub const LAST_ELEMENT: usize = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// It has only been `None`.
    #[default]
    Unknown,
    Bool,
    Integer,
    /// Its width has not shown.
    Float,
    F32,
    F64,
    Text,
    Bytes,
    List,
    Map,
}

impl Kind {
    /// Whether the two differ by more than the width of a float.
    #[cfg(feature = "dashboard")]
    pub fn conflicts_with(self, other: Self) -> bool {
        let broad = |kind| if matches!(kind, Self::F32 | Self::F64) { Self::Float } else { kind };
        self != Self::Unknown && other != Self::Unknown && broad(self) != broad(other)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float | Self::F32 | Self::F64)
    }

    pub fn is_scalar(self) -> bool {
        self.is_float() || matches!(self, Self::Integer | Self::Bool)
    }

    /// The kind after a value with this first byte.
    fn after(self, first_byte: u8) -> Self {
        match first_byte {
            0x00..0x40 | 0xc2 | 0xc3 => Self::Integer,
            0x40..0x60 => Self::Bytes,
            0x60..0x80 => Self::Text,
            0x80..0xa0 => Self::List,
            0xa0..0xc0 => Self::Map,
            0xf4 | 0xf5 => Self::Bool,
            0xf9 | 0xfa if !matches!(self, Self::F32 | Self::F64) => Self::Float,
            0xfb => Self::F64,
            _ => self,
        }
    }

    fn after_item(self, first_byte: u8, item: Item<'_>) -> Self {
        match (self.after(first_byte), item) {
            (Self::Float, Item::Float(value)) if is_rounded_decimal(value) => Self::F32,
            // An import leaves these two as they are, and filters would then miss all the other values.
            (_, Item::Text(text)) if self.is_scalar() && is_missing_value(text) => self,
            (_, Item::Unsigned(size) | Item::Negative(size))
                if self.is_float() && size >= 1 << 53 =>
            {
                self
            }
            (kind, _) => kind,
        }
    }
}

/// Whether it is how tables mark a number that is not known.
pub fn is_missing_value(text: &str) -> bool {
    let marks = [
        "",
        "-",
        "–",
        "—",
        "?",
        ".",
        "..",
        "na",
        "n/a",
        "#n/a",
        "n.a.",
        "nan",
        "none",
        "null",
        "\\N",
        "inf",
        "-inf",
        "infinity",
        "-infinity",
        "#div/0!",
        "#value!",
    ];
    text.len() <= 12 && marks.iter().any(|mark| text.trim().eq_ignore_ascii_case(mark))
}

/// Whether it is the `f32` nearest to a short decimal such as 0.1, which an `f64` would hold more closely.
fn is_rounded_decimal(value: f64) -> bool {
    let short = format!("{value:.5e}");
    value.fract() != 0.0
        && short.parse::<f32>().map(f64::from) == Ok(value)
        && short.parse() != Ok(value)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kinds {
    /// In the order of the shape's fields.
    pub fields: Vec<Kind>,
    /// By paths such as `lines[0].price`.
    pub within: BTreeMap<String, Kind>,
}

impl Kinds {
    /// Looks only at the first byte of each value.
    #[inline]
    pub fn differs_from(&self, body: &[u8]) -> bool {
        let differs = |(kind, value): (&Kind, &[u8])| {
            value.first().is_some_and(|first| kind.after(*first) != *kind)
        };
        self.fields.iter().zip(Values(body)).any(differs)
    }

    pub fn learn(&mut self, shape: &Shape, body: &[u8]) {
        self.fields.resize(shape.fields.len(), Kind::Unknown);
        let mut left = ITEMS;
        for (position, (field, mut value)) in shape.fields.iter().zip(Values(body)).enumerate() {
            let before = self.fields[position];
            let at_a_glance = value.first().map_or(before, |first| before.after(*first));
            let kind = self.walk(&mut value, Some(&field.name), before, &mut left);
            self.fields[position] = kind.unwrap_or(at_a_glance);
        }
        spend(ITEMS - left);
    }

    /// Consumes one value that has been validated. Nothing is noted of what has no path.
    /// Gives up when no more items are `left`.
    fn walk(
        &mut self,
        value: &mut &[u8],
        path: Option<&str>,
        before: Kind,
        left: &mut usize,
    ) -> Option<Kind> {
        let (first_byte, item) = (*value.first()?, Item::read(value).ok()?);
        let (Item::Array(len) | Item::Map(len)) = item else {
            return Some(if path.is_some() { before.after_item(first_byte, item) } else { before });
        };
        for position in 0..len {
            *left = left.checked_sub(1)?;
            let path = path.filter(|_| position < PATHS);
            let inner = if let Item::Map(_) = item {
                let key = Item::read(&mut { *value });
                self.walk(value, None, Kind::Unknown, left)?;
                match (path, key) {
                    (Some(path), Ok(Item::Text(key))) if key.len() < PATH_BYTES => {
                        Some(format!("{path}.{key}"))
                    }
                    _ => None,
                }
            } else {
                path.map(|path| format!("{path}[{}]", position.min(LAST_ELEMENT)))
            };
            let known = inner.as_ref().and_then(|path| self.within.get(path).copied());
            let inner = inner.filter(|path| {
                known.is_some() || path.len() <= PATH_BYTES && self.within.len() < PATHS
            });
            let at_a_glance = known.unwrap_or_default().after(*value.first()?);
            self.within.extend(inner.clone().map(|path| (path, at_a_glance)));
            let kind = self.walk(value, inner.as_deref(), known.unwrap_or_default(), left)?;
            self.within.extend(inner.map(|path| (path, kind)));
        }
        Some(before.after(first_byte))
    }
}
