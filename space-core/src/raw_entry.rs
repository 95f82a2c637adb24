//! Entries without Rust types.

use std::fmt;

use bytes::Bytes;
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::body::{self, Body, Values};
use crate::codec::{self, CodecError, Rendered};
use crate::field::FieldReader;
use crate::keyed::Keyed;
use crate::shape::{FieldName, Name, Shape};
use crate::{Error, Writable};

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
    /// Starts an entry of this type, with no tags or fields.
    pub fn builder(type_name: impl Into<String>) -> RawEntryBuilder {
        RawEntryBuilder {
            type_name: type_name.into(),
            tags: Vec::new(),
            fields: Vec::new(),
            body: Ok(Vec::new()),
        }
    }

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

    /// Decodes one field. A field that the entry lacks decodes as `None` if `T` is an `Option`.
    ///
    /// # Errors
    ///
    /// [`Error::Unusable`] if the field is missing or is not a `T`.
    pub fn get<T: DeserializeOwned + 'static>(&self, name: &str) -> Result<T, Error> {
        let mut reader = FieldReader::new(self);
        reader.decode(name, codec::decode, None).ok_or_else(|| reader.into_error())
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

    /// Checks that the body holds one canonical value for each field, and gives the greatest depth.
    #[doc(hidden)]
    pub fn check(&self) -> Result<usize, Error> {
        let mut values = Values(&self.body);
        let mut depth = 0;
        for FieldName { name, .. } in &self.shape.fields {
            let value = values.next().unwrap_or_default();
            depth =
                depth.max(codec::validate(value).map_err(|cause| Error::in_field(name, cause))?);
        }
        if !values.0.is_empty() {
            return Err(Error::invalid("an entry has more values than fields"));
        }
        Ok(depth)
    }

    fn payload_and_value(&self, name: &str) -> Option<(bool, &[u8])> {
        let position = self.shape.position(name)?;
        Some((self.shape.fields[position].payload, Values(&self.body).nth(position)?))
    }
}

impl Writable for RawEntry {
    fn to_raw(&self) -> Result<RawEntry, Error> {
        Ok(self.clone())
    }
}

/// An entry as a field of another: its type, its tags, and each field's name, payload flag and CBOR.
type Nested = (String, Vec<Name>, Vec<(Name, bool, Bytes)>);

impl Serialize for RawEntry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fields = self.shape.fields.iter().zip(Values(&self.body));
        let fields = fields
            .map(|(field, value)| (&field.name, field.payload, Bytes::copy_from_slice(value)));
        (&self.shape.name, &self.shape.tags, fields.collect::<Vec<_>>()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for RawEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (type_name, tags, fields) = Nested::deserialize(deserializer)?;
        let empty = RawEntryBuilder { tags, ..Self::builder(type_name) };
        let fields = fields
            .iter()
            .fold(empty, |entry, (name, payload, cbor)| entry.push_encoded(name, *payload, cbor));
        fields.build().map_err(D::Error::custom)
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

/// Builds a [`RawEntry`]. A bad name or value is reported by [`build`](Self::build).
#[derive(Debug)]
#[must_use]
pub struct RawEntryBuilder {
    type_name: String,
    tags: Vec<Name>,
    fields: Vec<FieldName>,
    body: Result<Vec<u8>, Error>,
}

impl RawEntryBuilder {
    /// Adds the tag of a trait. Name each one: a raw entry inherits none.
    pub fn tag(mut self, tag: &str) -> Self {
        self.tags.push(tag.into());
        self
    }

    /// Adds a field that templates can match.
    ///
    /// For what a `Vec<u8>` field stores give a slice, as in `&b"abc"[..]`, not an array.
    pub fn field<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Self {
        self.push(name, false, |out| codec::encode(value, out))
    }

    /// Adds a field that is stored but never matched.
    pub fn payload<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Self {
        self.push(name, true, |out| codec::encode(value, out))
    }

    #[doc(hidden)]
    pub fn push_encoded(self, name: &str, payload: bool, cbor: &[u8]) -> Self {
        self.push(name, payload, |out| {
            out.extend_from_slice(cbor);
            Ok(())
        })
    }

    /// Finishes the entry.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if a name is empty, too long or repeated, or a value cannot be encoded.
    pub fn build(self) -> Result<RawEntry, Error> {
        let shape = Shape::new(&self.type_name, self.tags, self.fields)?;
        let entry = RawEntry { shape, body: self.body?.into() };
        entry.check()?;
        Ok(entry)
    }

    fn push(
        mut self,
        name: &str,
        payload: bool,
        encode: impl FnOnce(&mut Vec<u8>) -> Result<(), CodecError>,
    ) -> Self {
        self.fields.push(FieldName { name: name.into(), payload });
        if let Ok(body) = &mut self.body
            && let Err(cause) = body::push(body, encode)
        {
            self.body = Err(Error::in_field(name, cause));
        }
        self
    }
}
