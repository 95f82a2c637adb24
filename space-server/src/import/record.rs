//! One object of JSON as an entry: a record as an export has it, or just fields.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use space_core::lists::at_most;
use space_core::shape::MAX_NAMES;
use space_core::wire::{EntryState, Saved, Span};

use crate::json::{Draft, Schema, cut, nanos_of};

/// The end of a lease that has none.
pub const NEVER: &str = "never";

#[derive(Serialize, Deserialize)]
pub struct Parsed {
    pub saved: Saved<Draft>,
    /// A record with tags is taken as it is.
    pub is_whole: bool,
}

fn parse_time(text: &str) -> Result<Span, String> {
    match nanos_of(text) {
        Some(nanos) => Ok(u64::try_from(nanos.max(0)).map_or(Span::FOREVER, Span)),
        None if text == NEVER => Ok(Span::FOREVER),
        None => Err(format!(
            "{:?} is not a time in UTC or with an offset, such as 2030-01-31T12:00:00Z or 2030-01-31T14:00:00+02:00",
            cut(text.to_owned(), 60)
        )),
    }
}

#[derive(Default, Deserialize)]
struct Names(#[serde(deserialize_with = "at_most::<MAX_NAMES, _, _>")] Vec<String>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Record<'a> {
    #[serde(rename = "type")]
    type_name: String,
    tags: Option<Names>,
    #[serde(borrow)]
    fields: &'a RawValue,
    #[serde(default)]
    payload: Names,
    expires: Option<String>,
    due: Option<String>,
    #[serde(default)]
    attempts: u32,
    // What `ls` adds, so that its lines can be imported too.
    #[serde(rename = "entry")]
    _entry: Option<u64>,
    state: Option<EntryState>,
    #[serde(rename = "age_seconds")]
    _age: Option<u64>,
    #[serde(rename = "transaction")]
    _transaction: Option<String>,
    // And `watch --removals`.
    #[serde(rename = "removal")]
    _removal: Option<String>,
}

/// For an object that is just fields.
pub fn parse_fields(type_name: &str, json: &RawValue, schema: &Schema) -> Result<Parsed, String> {
    if serde_json::from_str::<Record<'_>>(json.get())
        .is_ok_and(|record| record.type_name == type_name)
    {
        return Err("it is a whole record, so leave out --type".to_owned());
    }
    let entry = schema.draft(type_name, schema.fields_of(json)?, &[], &[])?;
    Ok(Parsed {
        saved: Saved { entry, expires: Span::FOREVER, due: None, attempts: 0 },
        is_whole: false,
    })
}

/// A record with tags is whole, and is taken as it is. One without is typed like a `write`.
pub fn parse(json: &RawValue, schema: &Schema) -> Result<Parsed, String> {
    let record: Record<'_> = serde_json::from_str(json.get()).map_err(|error| {
        let cause = match error.to_string() {
            cause if cause.starts_with("unknown field") => {
                cause.split(", expected").next().unwrap_or_default().to_owned()
            }
            _ => super::json_file::without_place(&error),
        };
        format!(
            r#"{cause}; a record is {{"type": NAME, "fields": {{…}}}}, bare fields need --type, and a list within an object must be taken out first"#
        )
    })?;
    if matches!(record.state, Some(EntryState::Uncommitted | EntryState::Prepared)) {
        return Err(
            "the entry had not been committed when it was listed; use `space export`, not `ls`"
                .to_owned(),
        );
    }
    let (fields, Names(payload)) = (schema.fields_of(record.fields)?, &record.payload);
    let entry = match &record.tags {
        Some(Names(tags)) => schema.without_types().draft(&record.type_name, fields, tags, payload),
        None => schema.draft(&record.type_name, fields, &[], payload),
    };
    let saved = Saved {
        entry: entry?,
        expires: record.expires.as_deref().map_or(Ok(Span::FOREVER), parse_time)?,
        due: record.due.as_deref().map(parse_time).transpose()?,
        attempts: record.attempts,
    };
    Ok(Parsed { saved, is_whole: record.tags.is_some() })
}
