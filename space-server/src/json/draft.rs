//! Makes entries from what is given, by what the space has seen of each type.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use space_core::codec::{Item, NULL};
use space_core::{Error, RawEntry};

use super::members::for_each_member;
use super::schema::{Schema, check_field_name};
use super::typing::Place;
use crate::engine::reports::FieldReport;
use crate::engine::store::Kind;

/// A field's value.
pub enum Given<'a> {
    Json(&'a RawValue),
    Text(&'a str),
    /// A number, `true`, `false` or `null`, as JSON has them.
    Bare(Cow<'a, str>),
}

/// An entry whose values are encoded, and can still be changed.
#[derive(Serialize, Deserialize)]
pub struct Draft {
    pub type_name: String,
    pub tags: Vec<String>,
    pub fields: Vec<DraftField>,
}

#[derive(Serialize, Deserialize)]
pub struct DraftField {
    pub name: String,
    pub is_payload: bool,
    pub value: Bytes,
    /// Whether it was given as text and is none now, or the reverse.
    pub is_retyped: bool,
}

impl DraftField {
    pub fn null(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            is_payload: false,
            value: Bytes::from_static(NULL),
            is_retyped: false,
        }
    }
}

impl Draft {
    pub fn value_bytes(&self) -> usize {
        self.fields.iter().map(|field| field.value.len()).sum()
    }

    /// The name of a field that seems to hold a whole table: a list of objects or of rows, or a column by row numbers.
    pub fn table_within(&self) -> Option<&str> {
        let is_one = |mut value: &[u8]| {
            matches!(
                (Item::read(&mut value), Item::read(&mut value)),
                (Ok(Item::Array(1..)), Ok(Item::Map(_) | Item::Array(_)))
                    | (Ok(Item::Map(1..)), Ok(Item::Text("0")))
            )
        };
        self.fields.iter().find(|field| is_one(&field.value)).map(|field| &*field.name)
    }
}

impl Schema {
    fn field(&self, type_name: &str, name: &str) -> Option<&FieldReport> {
        self.of_type(type_name)?.fields.iter().find(|field| field.name == name)
    }

    pub fn kind_of(&self, type_name: &str, name: &str) -> Kind {
        match self.rules.text.iter().any(|text| text == name) {
            true => Kind::Text,
            false => self.field(type_name, name).map_or(Kind::Unknown, |field| field.kind),
        }
    }

    /// The members of an object, if they are not too many.
    pub fn fields_of<'a>(&self, object: &'a RawValue) -> Result<Vec<(String, Given<'a>)>, String> {
        let mut fields = Vec::new();
        for_each_member(object, |name, value| {
            if fields.len() == self.rules.limits.fields {
                return Err(Error::limit("fields", fields.len()).to_string());
            }
            fields.push((name, Given::Json(value)));
            Ok(())
        })?;
        Ok(fields)
    }

    /// Gives the fields their type's tags and kinds of values.
    pub fn draft(
        &self,
        type_name: &str,
        fields: Vec<(String, Given<'_>)>,
        tags: &[String],
        payload: &[String],
    ) -> Result<Draft, String> {
        if let Some(stray) =
            payload.iter().find(|name| fields.iter().all(|(given, _)| given != *name))
        {
            return Err(format!("the payload `{stray}` is none of the fields"));
        }
        let (known, mut out, mut ends) = (self.of_type(type_name), Vec::new(), Vec::new());
        for (name, given) in &fields {
            let place = Place::field(
                name,
                self.kind_of(type_name, name),
                known.map(|known| &known.within),
                &self.rules,
            );
            match given {
                Given::Json(json) => place.encode(json, &mut out),
                Given::Text(text) => place.encode_text(text, &mut out),
                Given::Bare(text) => place.encode_bare(text, &mut out),
            }?;
            self.rules.check_size(out.len())?;
            ends.push(out.len());
        }
        let (out, mut start) = (Bytes::from(out), 0);
        let field = |((name, given), end): ((String, _), usize)| {
            let value = out.slice(std::mem::replace(&mut start, end)..end);
            let was_text = matches!(given, Given::Json(json) if json.get().starts_with('"'));
            DraftField {
                is_payload: payload.contains(&name)
                    || self.field(type_name, &name).is_some_and(|field| field.payload),
                is_retyped: was_text
                    != matches!(Item::read(&mut &value[..]), Ok(Item::Text(_) | Item::Bytes(_)))
                    && !matches!(given, Given::Json(json) if json.get().starts_with(['{', '['])),
                value,
                name,
            }
        };
        Ok(Draft {
            type_name: type_name.to_owned(),
            tags: known.into_iter().flat_map(|known| &known.tags).chain(tags).cloned().collect(),
            fields: fields.into_iter().zip(ends).map(field).collect(),
        })
    }

    /// Refuses a slip, and a trait's name.
    pub fn check_type_of_entry(&self, name: &str) -> Result<(), String> {
        self.check_type_name(name)?;
        match self.covered(name).first().filter(|_| self.of_type(name).is_none()) {
            Some(example) => Err(format!(
                "`{name}` stands for several types; name one, such as `{}`",
                example.name
            )),
            None => Ok(()),
        }
    }

    /// Refuses a name that is close to that of a known field which the entry lacks.
    pub fn check_new_field(&self, draft: &Draft, name: &str) -> Result<(), String> {
        let known = self.of_type(&draft.type_name).into_iter().flat_map(|known| &known.fields);
        let absent =
            known.filter(|known| draft.fields.iter().all(|field| field.name != known.name));
        check_field_name(&draft.type_name, name, absent)
    }

    /// As `build`, if no new field's name is a slip.
    pub fn entry(&self, draft: Draft) -> Result<RawEntry, String> {
        let mut new =
            draft.fields.iter().filter(|field| self.field(&draft.type_name, &field.name).is_none());
        new.try_for_each(|field| self.check_new_field(&draft, &field.name))?;
        self.build(draft)
    }

    /// The fields that the space knows come first, in its order.
    pub fn build(&self, Draft { type_name, tags, mut fields }: Draft) -> Result<RawEntry, String> {
        if let Some(known) = self.of_type(&type_name) {
            let position = |name: &str| known.fields.iter().position(|field| field.name == name);
            fields.sort_by_cached_key(|field| position(&field.name).unwrap_or(usize::MAX));
        }
        let entry = tags.iter().fold(RawEntry::builder(type_name), |entry, tag| entry.tag(tag));
        let entry = fields.iter().fold(entry, |entry, field| {
            entry.push_encoded(&field.name, field.is_payload, &field.value)
        });
        entry.build().map_err(|error| error.to_string())
    }
}
