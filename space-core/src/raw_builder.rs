//! Makes entries without Rust types, and checks them.

use bytes::Bytes;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

use crate::codec::{self, CodecError, Values, push_value};
use crate::error::Error;
use crate::raw_entry::RawEntry;
use crate::shape::{FieldName, Name, Shape};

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

    /// Checks that the body holds one canonical value for each field, and gives the greatest depth.
    #[doc(hidden)]
    pub fn check(&self) -> Result<usize, Error> {
        let mut values = Values(self.body());
        let mut depth = 0;
        for FieldName { name, .. } in &self.shape().fields {
            let value = values.next().unwrap_or_default();
            depth =
                depth.max(codec::validate(value).map_err(|cause| Error::in_field(name, cause))?);
        }
        if !values.0.is_empty() {
            return Err(Error::invalid("an entry has more values than fields"));
        }
        Ok(depth)
    }
}

/// An entry as a field of another: its type, its tags, and each field's name, payload flag and CBOR.
type Nested = (String, Vec<Name>, Vec<(Name, bool, Bytes)>);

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
        let entry = RawEntry::from_parts(shape, self.body?.into());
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
            && let Err(cause) = push_value(body, encode)
        {
            self.body = Err(Error::in_field(name, cause));
        }
        self
    }
}
