//! What generated code calls to encode, decode and match a struct's fields.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::body::{self, Values};
use crate::codec::{self, CodecError, NULL};
use crate::condition::Condition;
use crate::error::{BadField, Unusable};
use crate::keyed::Keyed;
use crate::shape::{FieldName, Scope, Shape};
use crate::subtype::Supertypes;
use crate::{Error, Match, RawEntry, RawTemplate, Template, Writable};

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
    name: &'static str,
    pub(crate) encode: Encode<T>,
    decode: Decode<T>,
    default: Option<fn() -> T>,
}

impl<T> Field<T> {
    /// `default` makes the value for an entry that lacks the field.
    pub const fn new(
        name: &'static str,
        (encode, decode): (Encode<T>, Decode<T>),
        default: Option<fn() -> T>,
    ) -> Self {
        Self { name, encode, decode, default }
    }

    /// Adds a condition on this field, which stands at `position` in the template's selector.
    pub fn require(
        &self,
        template: RawTemplate,
        position: u16,
        value: impl Match<T>,
    ) -> RawTemplate {
        RawTemplate(template.0.and_then(|mut template| {
            let test = value.__test(self).map_err(|cause| Error::in_field(self.name, cause))?;
            let or_absent = match self.default {
                Some(default) => {
                    let mut encoded = Vec::new();
                    (self.encode)(&default(), &mut encoded).is_ok() && test.passes(&encoded)
                }
                None => test.passes(NULL),
            };
            template.set(Condition { field: position, or_absent, test });
            Ok(template)
        }))
    }
}

/// The shape and the empty template of a derived entry type.
#[derive(Debug)]
pub struct Description {
    shape: Result<Keyed<Shape>, Error>,
    template: RawTemplate,
}

impl Description {
    /// `fields` has each stored name, and whether it is payload. `matched` is ascending.
    pub fn new(
        name: &str,
        supertypes: &Supertypes,
        fields: &[(&str, bool)],
        matched: &[&str],
    ) -> Self {
        let fields = fields.iter().map(|&(name, payload)| FieldName { name: name.into(), payload });
        Self {
            shape: Shape::new(name, supertypes.tags(), fields.collect()).map(Keyed::permanent),
            template: RawTemplate::new(Scope::Type(name.into()), matched).permanent(),
        }
    }

    /// A template in which every field is a wildcard.
    pub fn template(&self) -> RawTemplate {
        self.template.clone()
    }

    /// Makes an entry of the values that `write` gives, in the order of the fields.
    pub fn encode(
        &self,
        write: impl FnOnce(&mut FieldWriter<'_>) -> Result<(), Error>,
    ) -> Result<RawEntry, Error> {
        body::with_scratch(|body| {
            write(&mut FieldWriter(body))?;
            Ok(RawEntry::from_parts(self.shape.clone()?, body[..].into()))
        })
    }
}

/// Collects an entry's values.
#[derive(Debug)]
pub struct FieldWriter<'a>(&'a mut Vec<u8>);

impl FieldWriter<'_> {
    /// Appends the next field's value.
    #[inline]
    pub fn write<T>(&mut self, field: &Field<T>, value: &T) -> Result<(), Error> {
        body::push(self.0, |out| (field.encode)(value, out))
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
            (Some(value), _) => decode(value).map_err(|cause| cause.to_string()),
            (None, Some(default)) => Ok(default()),
            (None, None) => decode(NULL).map_err(|_| "the entry lacks it".to_owned()),
        };
        decoded.map_err(|cause| self.bad.push(BadField { name: name.into(), cause })).ok()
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

/// The local match: the server's own test, on the entry as it would be written.
pub fn matches_locally(template: &RawTemplate, entry: &(impl Writable + ?Sized)) -> bool {
    entry.to_raw().is_ok_and(|entry| template.matches(&entry))
}
