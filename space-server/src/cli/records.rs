//! One entry as one line of JSON, and back.

use std::time::{Duration, SystemTime};

use serde::Deserialize;
use serde_json::value::RawValue;
use space_core::RawEntry;
use space_core::wire::{EntryState, Row, Saved, Span};

use crate::json::{Schema, json_fields, json_string};

pub fn permanent(entry: RawEntry) -> Saved {
    Saved { entry, expires: Span::FOREVER, due: None, attempts: 0 }
}

pub fn of_saved(saved: &Saved) -> String {
    format!("{{{}}}", members(saved))
}

pub fn of_event(entry: RawEntry, removal: Option<String>) -> String {
    let removal = removal.map(|how| format!(r#","removal":"{how}""#)).unwrap_or_default();
    format!("{{{}{removal}}}", members(&permanent(entry)))
}

pub fn of_row(Row { saved, id, age, state, holder }: &Row) -> String {
    let holder = holder.as_ref().map(|id| format!(r#","transaction":"{id}""#)).unwrap_or_default();
    let (state, age) = (serde_json::json!(state), Duration::from(*age).as_secs());
    format!(
        r#"{{{},"entry":{},"state":{state},"age_seconds":{age}{holder}}}"#,
        members(saved),
        id.serial.0
    )
}

fn members(Saved { entry, expires, due, attempts }: &Saved) -> String {
    let list = |names: Vec<&str>| serde_json::Value::from(names).to_string();
    let payload: Vec<_> = entry
        .shape()
        .fields
        .iter()
        .filter(|field| field.payload)
        .map(|field| &*field.name)
        .collect();
    let members = [
        ("type", Some(json_string(entry.type_name()))),
        ("tags", Some(list(entry.tags().collect()))),
        ("fields", Some(json_fields(entry))),
        ("payload", (!payload.is_empty()).then(|| list(payload))),
        ("expires", (*expires != Span::FOREVER).then(|| format_time(*expires))),
        ("due", due.map(format_time)),
        ("attempts", (*attempts > 0).then(|| attempts.to_string())),
    ];
    let members =
        members.into_iter().filter_map(|(name, value)| Some(format!(r#""{name}":{}"#, value?)));
    members.collect::<Vec<_>>().join(",")
}

const NEVER: &str = "never";

fn format_time(time: Span) -> String {
    match Option::from(time)
        .and_then(|nanos| SystemTime::UNIX_EPOCH.checked_add(Duration::from_nanos(nanos)))
    {
        Some(time) => format!(r#""{}""#, humantime::format_rfc3339_nanos(time)),
        None => json_string(NEVER),
    }
}

fn parse_time(text: &str) -> Result<Span, String> {
    match humantime::parse_rfc3339(text) {
        Ok(time) => Ok(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().into()),
        Err(_) if text == NEVER => Ok(Span::FOREVER),
        Err(_) => Err(format!("{text:?} is not a time in UTC, such as 2030-01-31T12:00:00Z")),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Record<'a> {
    #[serde(rename = "type")]
    type_name: String,
    tags: Option<Vec<String>>,
    #[serde(borrow)]
    fields: &'a RawValue,
    #[serde(default)]
    payload: Vec<String>,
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
pub fn parse_fields(type_name: &str, json: &RawValue, schema: &Schema) -> Result<Saved, String> {
    if serde_json::from_str::<Record<'_>>(json.get())
        .is_ok_and(|record| record.type_name == type_name)
    {
        return Err("it is a whole record, so leave out --type".to_owned());
    }
    schema.entry(type_name, json, &[], &[]).map(permanent)
}

/// A record with tags is whole, and is taken as it is. One without is typed like a `write`.
pub fn parse(json: &RawValue, schema: &Schema) -> Result<Saved, String> {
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
    let entry = match &record.tags {
        Some(tags) => {
            Schema::default().entry(&record.type_name, record.fields, tags, &record.payload)
        }
        None => schema
            .check_type_name(&record.type_name)
            .and_then(|()| schema.entry(&record.type_name, record.fields, &[], &record.payload)),
    };
    Ok(Saved {
        entry: entry?,
        expires: record.expires.as_deref().map_or(Ok(Span::FOREVER), parse_time)?,
        due: record.due.as_deref().map(parse_time).transpose()?,
        attempts: record.attempts,
    })
}
