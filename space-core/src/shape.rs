//! The names that an entry or a template carries beside its values.

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::keyed::Keyed;
use crate::protocol::at_most;
use crate::text::printable;

/// The longest name of a type, tag or field, in bytes.
const MAX_NAME_BYTES: usize = 255;

/// The most fields that any server can be set to accept, and the most tags or linked subtypes.
pub const MAX_NAMES: usize = 4096;

/// The name of a type, tag or field.
pub type Name = Box<str>;

/// What entries of one version of one type have in common.
#[derive(Debug, Serialize, Deserialize)]
pub struct Shape {
    /// The type's name.
    pub name: Name,
    /// The tags of all its traits, ascending.
    #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")]
    pub tags: Vec<Name>,
    /// Its fields, in the order of an entry's values.
    #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")]
    pub fields: Vec<FieldName>,
}

/// A field of a [`Shape`].
#[derive(Debug, Serialize, Deserialize)]
pub struct FieldName {
    /// The name that the field is stored under.
    pub name: Name,
    /// Whether the field is only carried, never matched.
    pub payload: bool,
}

impl Shape {
    /// Sorts the tags and checks all names.
    pub fn new(
        name: &str,
        mut tags: Vec<Name>,
        fields: Vec<FieldName>,
    ) -> Result<Keyed<Self>, Error> {
        tags.sort_unstable();
        tags.dedup();
        let shape = Self { name: name.into(), tags, fields };
        shape.check()?;
        Ok(Keyed::new(shape))
    }

    /// Checks a shape that was decoded.
    pub fn check(&self) -> Result<(), Error> {
        check_name("type", &self.name)?;
        check_set("tag", &self.tags)?;
        let mut fields: Vec<_> = self.fields.iter().map(|field| &*field.name).collect();
        fields.sort_unstable();
        check_set("field", &fields)
    }

    /// Where the field of this name stands.
    #[inline]
    pub fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| *field.name == *name)
    }
}

/// Which entries a template can match, whatever their values.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Scope {
    /// All entries.
    Any,
    /// Entries of this type.
    Type(Name),
    /// Entries with this tag.
    Tag(Name),
    /// Entries with this tag whose type is one of these, ascending: those that a program links.
    Linked(Name, #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")] Vec<Name>),
}

impl Scope {
    /// Whether entries of this shape are in scope.
    pub fn admits(&self, shape: &Shape) -> bool {
        let tagged = |tag| shape.tags.binary_search(tag).is_ok();
        match self {
            Self::Any => true,
            Self::Type(name) => *name == shape.name,
            Self::Tag(tag) => tagged(tag),
            Self::Linked(tag, types) => tagged(tag) && types.binary_search(&shape.name).is_ok(),
        }
    }
}

/// A scope, and the fields that a template's conditions refer to by position.
#[derive(Debug, Serialize, Deserialize)]
pub struct Selector {
    /// Which entries are candidates.
    pub scope: Keyed<Scope>,
    /// Field names, ascending.
    #[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")]
    pub fields: Vec<Name>,
}

impl Selector {
    /// Checks all names. The fields must already be in order.
    pub fn new(scope: Keyed<Scope>, fields: Vec<Name>) -> Result<Keyed<Self>, Error> {
        let selector = Self { scope, fields };
        selector.check()?;
        Ok(Keyed::new(selector))
    }

    /// Checks a selector that was decoded.
    pub fn check(&self) -> Result<(), Error> {
        match &*self.scope {
            Scope::Any => {}
            Scope::Type(name) => check_name("type", name)?,
            Scope::Tag(tag) => check_name("tag", tag)?,
            Scope::Linked(tag, types) => {
                check_name("tag", tag)?;
                check_set("type", types)?;
            }
        }
        check_set("field", &self.fields)
    }
}

pub(crate) fn check_name(kind: &str, name: &str) -> Result<(), Error> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
        return Err(Error::invalid(format_args!(
            "\"{}\" cannot name a {kind}: use 1 to {MAX_NAME_BYTES} bytes without control characters",
            printable(name)
        )));
    }
    Ok(())
}

fn check_set(kind: &str, names: &[impl AsRef<str>]) -> Result<(), Error> {
    if names.len() > MAX_NAMES {
        return Err(Error::limit(&format!("{kind}s"), MAX_NAMES));
    }
    names.iter().try_for_each(|name| check_name(kind, name.as_ref()))?;
    match names.windows(2).find(|pair| pair[0].as_ref() >= pair[1].as_ref()) {
        Some(pair) => Err(Error::invalid(format_args!(
            "the {kind} {:?} is repeated or out of order",
            pair[1].as_ref()
        ))),
        None => Ok(()),
    }
}
