//! What generated code calls to make the shape and the templates of a type.

use crate::codec::{NULL, with_scratch};
use crate::condition::Condition;
use crate::entry::Writable;
use crate::error::Error;
use crate::field::{Field, FieldWriter};
use crate::keyed::Keyed;
use crate::matching::Match;
use crate::raw_entry::RawEntry;
use crate::raw_template::RawTemplate;
use crate::shape::{FieldName, Scope, Shape};
use crate::subtype::Supertypes;
use crate::template::Template;

impl<T> Field<T> {
    /// Adds a condition on this field, which stands at `position` in the template's selector.
    #[inline]
    pub fn require(
        &self,
        template: RawTemplate,
        position: u16,
        value: impl Match<T>,
    ) -> RawTemplate {
        RawTemplate(template.0.and_then(|mut template| {
            value.__role().map(|role| template.arrange(position, role)).transpose()?;
            let test = value.__test(self).map_err(|cause| Error::in_field(self.name, cause))?;
            let Some(test) = test else { return Ok(template) };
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
        routing: Option<&str>,
    ) -> Self {
        let fields = fields.iter().map(|&(name, payload)| FieldName { name: name.into(), payload });
        Self {
            shape: Shape::routed(
                name,
                supertypes.tags(),
                fields.collect(),
                routing.map(Into::into),
            )
            .map(Keyed::permanent),
            template: RawTemplate::routed(Scope::Type(name.into()), matched, routing).permanent(),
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
        with_scratch(|body| {
            write(&mut FieldWriter(body))?;
            Ok(RawEntry::from_parts(self.shape.clone()?, body[..].into()))
        })
    }
}

/// The local match: the server's own test, on the entry as it would be written.
pub fn matches_locally(template: &RawTemplate, entry: &(impl Writable + ?Sized)) -> bool {
    entry.to_raw().is_ok_and(|entry| template.matches(&entry))
}
