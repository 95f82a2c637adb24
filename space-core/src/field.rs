//! What generated code calls to encode and decode a struct's fields.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{self, CodecError, NULL, Values, push_value};
use crate::error::{BadField, Error, Unusable};
use crate::raw_entry::RawEntry;

type Encode<T> = fn(&T, &mut Vec<u8>) -> Result<(), CodecError>;
type Decode<T> = fn(&[u8]) -> Result<T, CodecError>;

/// A type that a field can have.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a field of an entry",
    label = "needs `Serialize` and `Deserialize`",
    note = "derive both for `{Self}`, or leave the field out with `#[entry(skip)]`"
)]
pub trait FieldType: Sized {
    /// Its encoder and decoder.
    const CODEC: (Encode<Self>, Decode<Self>);
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + 'static> FieldType for T {
    const CODEC: (Encode<T>, Decode<T>) = (codec::encode_owned, codec::decode);
}

/// A field's name and codec. It needs no bound on `T`, so an unfit type gives one compile error.
#[derive(Debug)]
pub struct Field<T> {
    pub(crate) name: &'static str,
    pub(crate) encode: Encode<T>,
    decode: Decode<T>,
    pub(crate) default: Option<fn() -> T>,
    pub(crate) has_own_codec: bool,
}

impl<T> Field<T> {
    /// `default` makes the value for an entry that lacks the field.
    pub const fn new(
        name: &'static str,
        (encode, decode): (Encode<T>, Decode<T>),
        default: Option<fn() -> T>,
    ) -> Self {
        Self { name, encode, decode, default, has_own_codec: false }
    }

    /// For a field that is not stored as its type would be.
    pub const fn with_own_codec(self) -> Self {
        Self { has_own_codec: true, ..self }
    }
}

/// Collects an entry's values.
#[derive(Debug)]
pub struct FieldWriter<'a>(pub(crate) &'a mut Vec<u8>);

impl FieldWriter<'_> {
    /// Appends the next field's value.
    #[inline]
    pub fn write<T>(&mut self, field: &Field<T>, value: &T) -> Result<(), Error> {
        push_value(self.0, |out| (field.encode)(value, out))
            .map_err(|cause| Error::in_field(field.name, cause))
    }
}

/// Decodes an entry's fields by name, and remembers all that fail.
#[derive(Debug)]
pub struct FieldReader<'a> {
    entry: &'a RawEntry,
    /// Fields are mostly asked for in the order in which they were written.
    next: (usize, Values<'a>),
    bad: Vec<BadField>,
}

impl<'a> FieldReader<'a> {
    /// Starts on an entry.
    pub fn new(entry: &'a RawEntry) -> Self {
        Self { entry, next: (0, Values(entry.body())), bad: Vec::new() }
    }

    /// Decodes a field, or notes why it cannot.
    #[inline]
    pub fn read<T>(&mut self, field: &Field<T>) -> Option<T> {
        self.decode(field.name, field.decode, field.default)
    }

    #[inline]
    pub(crate) fn decode<T>(
        &mut self,
        name: &str,
        decode: Decode<T>,
        default: Option<fn() -> T>,
    ) -> Option<T> {
        let decoded = match (self.find(name), default) {
            (Some(value), _) => decode(value),
            (None, Some(default)) => Ok(default()),
            (None, None) => decode(NULL).map_err(|_| CodecError::new("the entry lacks it")),
        };
        decoded.map_err(|cause| self.bad.push(BadField::new(name, &cause))).ok()
    }

    /// The error that lists every field that failed.
    pub fn into_error(self) -> Error {
        Error::Unusable(Box::new(Unusable { entry: self.entry.clone(), fields: self.bad }))
    }

    #[inline]
    fn find(&mut self, name: &str) -> Option<&'a [u8]> {
        let shape = self.entry.shape();
        let (position, values) = &mut self.next;
        if shape.fields.get(*position).is_some_and(|field| *field.name == *name) {
            *position += 1;
            return values.next();
        }
        Values(self.entry.body()).nth(shape.position(name)?)
    }
}

impl RawEntry {
    /// Decodes one field. A field that the entry lacks decodes as `None` if `T` is an `Option`.
    ///
    /// # Errors
    ///
    /// [`Error::Unusable`] if the field is missing or is not a `T`.
    pub fn get<T: DeserializeOwned + 'static>(&self, name: &str) -> Result<T, Error> {
        let mut reader = FieldReader::new(self);
        reader.decode(name, codec::decode, None).ok_or_else(|| reader.into_error())
    }
}
