//! One entry as one line of JSON.

use std::time::{Duration, SystemTime};

use space_core::RawEntry;
use space_core::wire::{Row, Saved, Span};

use crate::import::NEVER;
use crate::json::{json_fields, json_string};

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

fn format_time(time: Span) -> String {
    match Option::from(time)
        .and_then(|nanos| SystemTime::UNIX_EPOCH.checked_add(Duration::from_nanos(nanos)))
    {
        Some(time) => format!(r#""{}""#, humantime::format_rfc3339_nanos(time)),
        None => json_string(NEVER),
    }
}
