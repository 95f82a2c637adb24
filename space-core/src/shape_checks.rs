//! Makes shapes and selectors, and refuses names that cannot be used.

use crate::error::Error;
use crate::keyed::Keyed;
use crate::shape::{FieldName, MAX_NAMES, Name, Scope, Selector, Shape};
use crate::text::printable;

/// The longest name of a type, tag or field, in bytes.
const MAX_NAME_BYTES: usize = 255;

impl Shape {
    /// Sorts the tags and checks all names.
    pub fn new(name: &str, tags: Vec<Name>, fields: Vec<FieldName>) -> Result<Keyed<Self>, Error> {
        Self::routed(name, tags, fields, None)
    }

    pub(crate) fn routed(
        name: &str,
        mut tags: Vec<Name>,
        fields: Vec<FieldName>,
        routing: Option<Name>,
    ) -> Result<Keyed<Self>, Error> {
        tags.sort_unstable();
        tags.dedup();
        let shape = Self { name: name.into(), tags, fields, routing };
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
}

impl Selector {
    /// Checks all names. The fields must already be in order.
    pub fn new(scope: Keyed<Scope>, fields: Vec<Name>) -> Result<Keyed<Self>, Error> {
        Self::routed(scope, fields, None)
    }

    pub(crate) fn routed(
        scope: Keyed<Scope>,
        fields: Vec<Name>,
        routing: Option<Name>,
    ) -> Result<Keyed<Self>, Error> {
        let selector = Self { scope, fields, routing };
        selector.check()?;
        Ok(Keyed::new(selector))
    }

    /// Checks a selector that was decoded.
    pub fn check(&self) -> Result<(), Error> {
        match &*self.scope {
            Scope::Any | Scope::Restricted(_) => {}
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
