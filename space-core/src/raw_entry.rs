//! Entries without Rust types.

use std::fmt;

use bytes::Bytes;
use serde::{Serialize, Serializer};

use crate::codec::{Body, Rendered, Values};
use crate::keyed::Keyed;
use crate::shape::Shape;

/// An entry as the server knows it: a type name, tags, and named, encoded fields.
///
/// It is cheap to clone, and can be written as it is.
///
/// ```
/// # use space_core::RawEntry;
/// let order = RawEntry::builder("shop.Order").field("customer", "ada").field("id", &7).build()?;
/// assert_eq!(order.get::<u64>("id")?, 7);
/// # Ok::<(), space_core::Error>(())
/// ```
#[derive(Clone)]
pub struct RawEntry {
    shape: Keyed<Shape>,
    body: Body,
}

impl RawEntry {
    /// The name of the entry's type.
    pub fn type_name(&self) -> &str {
        &self.shape.name
    }

    /// The tags of the entry's traits, in ascending order.
    pub fn tags(&self) -> impl Iterator<Item = &str> {
        self.shape.tags.iter().map(|tag| &**tag)
    }

    /// Each field's name and its value in deterministic CBOR.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.shape.fields.iter().map(|field| &*field.name).zip(Values(&self.body))
    }

    /// Joins parts that are known to fit, or that will be passed to `check`.
    #[doc(hidden)]
    #[inline]
    pub fn from_parts(shape: Keyed<Shape>, body: Body) -> Self {
        Self { shape, body }
    }

    #[doc(hidden)]
    #[inline]
    pub fn shape(&self) -> &Keyed<Shape> {
        &self.shape
    }

    #[doc(hidden)]
    #[inline]
    pub fn body(&self) -> &Body {
        &self.body
    }

    fn payload_and_value(&self, name: &str) -> Option<(bool, &[u8])> {
        let position = self.shape.position(name)?;
        Some((self.shape.fields[position].payload, Values(&self.body).nth(position)?))
    }
}

impl Serialize for RawEntry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fields = self.shape.fields.iter().zip(Values(&self.body));
        let fields = fields
            .map(|(field, value)| (&field.name, field.payload, Bytes::copy_from_slice(value)));
        (&self.shape.name, &self.shape.tags, fields.collect::<Vec<_>>()).serialize(serializer)
    }
}

/// Fields go by name, so their order makes no difference.
impl PartialEq for RawEntry {
    fn eq(&self, other: &Self) -> bool {
        self.shape.name == other.shape.name
            && self.shape.tags == other.shape.tags
            && self.shape.fields.len() == other.shape.fields.len()
            && (self.fields())
                .all(|(name, _)| self.payload_and_value(name) == other.payload_and_value(name))
    }
}

impl Eq for RawEntry {}

impl fmt::Debug for RawEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut entry = f.debug_struct(self.type_name());
        for (name, value) in self.fields() {
            entry.field(name, &Rendered(value));
        }
        entry.finish()
    }
}
