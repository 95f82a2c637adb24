//! Sends each shape and selector once, and its number from then on.

use std::borrow::Cow;
use std::fmt;

use hashbrown::HashMap;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::frame::{self, Kind, Malformed};
use crate::arrangement::Arrangement;
use crate::condition::{Conditions, EncodedTemplate};
use crate::keyed::Keyed;
use crate::raw_entry::RawEntry;
use crate::shape::{Selector, Shape};

/// A sender forgets its definitions once they take this many bytes.
const FORGET_AT_BYTES: usize = 1 << 20;

/// What a receiver allows: the above, and room for the definitions of one more message.
const MAX_DEFINED_BYTES: usize = 8 << 20;

/// Charged for each definition beside its bytes, so that tiny ones are bounded too.
const DEFINITION_OVERHEAD: usize = 128;

/// An entry whose shape is given by number.
#[derive(Debug, Serialize, Deserialize)]
pub struct WireEntry<'a> {
    shape: u32,
    #[serde(serialize_with = "as_bytes")]
    body: &'a [u8],
}

/// A template whose selector is given by number.
#[derive(Debug)]
pub struct WireTemplate<'a> {
    selector: u32,
    conditions: Cow<'a, Conditions>,
    arrangement: Arrangement,
}

/// Added to a selector's number if an arrangement follows the conditions. Other templates are as in `space/1`.
const ARRANGED: u32 = 1 << 31;

impl Serialize for WireTemplate<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { selector, conditions, arrangement } = self;
        match arrangement.is_plain() {
            true => (selector, conditions).serialize(serializer),
            false => (selector | ARRANGED, conditions, arrangement).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for WireTemplate<'_> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(3, TemplateParts)
    }
}

struct TemplateParts;

impl<'de> Visitor<'de> for TemplateParts {
    type Value = WireTemplate<'static>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a template")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Self::Value, A::Error> {
        let cut_short = || de::Error::custom("a template is cut short");
        let selector: u32 = parts.next_element()?.ok_or_else(cut_short)?;
        let conditions = Cow::Owned(parts.next_element()?.ok_or_else(cut_short)?);
        let arrangement = match selector & ARRANGED {
            0 => Arrangement::default(),
            _ => parts.next_element()?.ok_or_else(cut_short)?,
        };
        Ok(WireTemplate { selector: selector & !ARRANGED, conditions, arrangement })
    }
}

fn as_bytes<S: Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

/// What a sender has defined so far.
#[derive(Debug, Default)]
pub struct SentNames {
    shapes: Numbers<Shape>,
    selectors: Numbers<Selector>,
    bytes: usize,
    /// Frames that must go out before the message that is being encoded.
    definitions: Vec<u8>,
}

impl SentNames {
    /// The wire form of an entry.
    #[inline]
    pub fn entry<'a>(&mut self, entry: &'a RawEntry) -> WireEntry<'a> {
        WireEntry { shape: self.shape_number(entry.shape()), body: entry.body() }
    }

    #[inline]
    pub(super) fn shape_number(&mut self, shape: &Keyed<Shape>) -> u32 {
        self.shapes.get(shape).unwrap_or_else(|| {
            self.define(Kind::Shape, shape.encoded());
            self.shapes.add(shape)
        })
    }

    #[inline]
    pub(super) fn selector_number(&mut self, selector: &Keyed<Selector>) -> u32 {
        self.selectors.get(selector).unwrap_or_else(|| {
            self.define(Kind::Selector, selector.encoded());
            self.selectors.add(selector)
        })
    }

    /// The wire form of a template.
    #[inline]
    pub fn template<'a>(&mut self, template: &'a EncodedTemplate) -> WireTemplate<'a> {
        WireTemplate {
            selector: self.selector_number(&template.selector),
            conditions: Cow::Borrowed(&template.conditions),
            arrangement: template.arrangement,
        }
    }

    #[inline]
    pub(super) fn forget_if_full(&mut self, out: &mut Vec<u8>) {
        if self.bytes >= FORGET_AT_BYTES {
            *self = Self::default();
            frame::write(out, Kind::Forget, |_| {});
        }
    }

    #[inline]
    pub(super) fn insert_definitions(&mut self, out: &mut Vec<u8>, at: usize) {
        if !self.definitions.is_empty() {
            out.splice(at..at, self.definitions.drain(..));
        }
    }

    #[cold]
    fn define(&mut self, kind: Kind, encoded: &[u8]) {
        self.bytes += encoded.len() + DEFINITION_OVERHEAD;
        frame::write(&mut self.definitions, kind, |out| out.extend_from_slice(encoded));
    }
}

#[derive(Debug)]
struct Numbers<T: 'static> {
    all: HashMap<Keyed<T>, u32>,
    /// Messages mostly come in runs of one type.
    latest: Option<(Keyed<T>, u32)>,
}

impl<T> Default for Numbers<T> {
    fn default() -> Self {
        Self { all: HashMap::new(), latest: None }
    }
}

impl<T> Numbers<T> {
    #[inline]
    fn get(&mut self, key: &Keyed<T>) -> Option<u32> {
        match &self.latest {
            Some((latest, number)) if latest.is_same(key) => Some(*number),
            _ => Some(self.latest.insert((key.clone(), *self.all.get(key)?)).1),
        }
    }

    fn add(&mut self, key: &Keyed<T>) -> u32 {
        let next = self.all.len() as u32;
        self.all.insert(key.clone(), next);
        next
    }
}

/// What a receiver has been told so far.
#[derive(Debug, Default)]
pub struct ReceivedNames {
    shapes: Vec<Keyed<Shape>>,
    selectors: Vec<Keyed<Selector>>,
    bytes: usize,
}

impl ReceivedNames {
    /// The entry that a wire form stands for. Its values are not checked.
    #[inline]
    pub fn entry(&self, wire: &WireEntry<'_>) -> Result<RawEntry, Malformed> {
        let shape =
            self.shape(wire.shape).ok_or_else(|| Malformed::new("an undefined shape is used"))?;
        Ok(RawEntry::from_parts(shape.clone(), wire.body.into()))
    }

    /// The template that a wire form stands for.
    #[inline]
    pub fn template(&self, wire: &WireTemplate<'_>) -> Result<EncodedTemplate, Malformed> {
        let selector = self
            .selector(wire.selector)
            .ok_or_else(|| Malformed::new("an undefined selector is used"))?;
        let template = EncodedTemplate {
            selector: selector.clone(),
            conditions: Conditions::clone(&wire.conditions),
            arrangement: wire.arrangement,
        };
        template.check().map_err(Malformed::new)?;
        Ok(template)
    }

    #[inline]
    pub(super) fn shape(&self, number: u32) -> Option<&Keyed<Shape>> {
        self.shapes.get(number as usize)
    }

    #[inline]
    pub(super) fn selector(&self, number: u32) -> Option<&Keyed<Selector>> {
        self.selectors.get(number as usize)
    }

    /// For a sender that has defined at most one of each.
    #[cfg(test)]
    pub(super) fn of(sent: SentNames) -> Self {
        let (shapes, selectors) = (sent.shapes.all.into_keys(), sent.selectors.all.into_keys());
        Self { shapes: shapes.collect(), selectors: selectors.collect(), bytes: 0 }
    }

    pub(super) fn define_shape(&mut self, encoded: &[u8]) -> Result<(), Malformed> {
        self.charge(encoded)?;
        let shape: Keyed<Shape> = frame::parse(encoded)?;
        shape.check().map_err(Malformed::new)?;
        self.shapes.push(shape);
        Ok(())
    }

    pub(super) fn define_selector(&mut self, encoded: &[u8]) -> Result<(), Malformed> {
        self.charge(encoded)?;
        let selector: Keyed<Selector> = frame::parse(encoded)?;
        selector.check().map_err(Malformed::new)?;
        self.selectors.push(selector);
        Ok(())
    }

    fn charge(&mut self, encoded: &[u8]) -> Result<(), Malformed> {
        self.bytes += encoded.len() + DEFINITION_OVERHEAD;
        if self.bytes > MAX_DEFINED_BYTES {
            return Err(Malformed::new("too much was defined without a Forget frame"));
        }
        Ok(())
    }
}
