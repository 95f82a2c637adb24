//! Makes templates and entries from what is typed, by what the space has seen of each type.

use std::ops::Bound;
use std::time::Duration;

use serde_json::value::RawValue;
use space_core::RawTemplate;
use space_core::codec::Item;
use space_core::times::TimeScale;

use super::typing::Place;
use crate::engine::reports::{FieldReport, TypeReport};
use crate::engine::store::Kind;

/// Stands for every type.
const ANY: &str = "*";

/// With no types, it takes all names and values as they are given.
#[derive(Default)]
pub struct Schema {
    types: Vec<TypeReport>,
}

impl Schema {
    pub fn new(types: Vec<TypeReport>) -> Self {
        Self { types }
    }

    pub fn of_type(&self, name: &str) -> Option<&TypeReport> {
        self.types.iter().find(|known| known.name == name)
    }

    /// The types that a name covers: itself, or those with that tag.
    pub fn covered(&self, name: &str) -> Vec<&TypeReport> {
        let tagged =
            || self.types.iter().filter(|known| name == ANY || known.tags.contains(name)).collect();
        self.of_type(name).map_or_else(tagged, |known| vec![known])
    }

    /// Refuses a new name that is close to a known one.
    pub fn check_type_name(&self, name: &str) -> Result<(), String> {
        if self.of_type(name).is_some() {
            return Ok(());
        }
        let known = self.types.iter().flat_map(|known| known.tags.iter().chain([&known.name]));
        match closest(name, known.map(String::as_str)) {
            Some(near) if near != name && name != ANY => {
                Err(format!("the space has seen no type `{name}`; did you mean `{near}`?"))
            }
            _ => Ok(()),
        }
    }

    /// Each filter is `FIELD=VALUE`, or `FIELD:=JSON` for a value as it is.
    pub fn template(&self, name: &str, filters: &[impl AsRef<str>]) -> Result<RawTemplate, String> {
        self.check_type_name(name)?;
        let types = self.covered(name);
        let mut template = match (name, self.of_type(name)) {
            (ANY, None) => RawTemplate::any(),
            (_, None) if !types.is_empty() => RawTemplate::tagged(name),
            _ => RawTemplate::of_type(name),
        };
        let mut named = Vec::new();
        for filter in filters.iter().map(AsRef::as_ref) {
            let (field, value) = filter
                .split_once('=')
                .ok_or_else(|| format!("`{filter}` is no filter; use FIELD=VALUE"))?;
            let (field, is_json) =
                field.strip_suffix(':').map_or((field, false), |field| (field, true));
            if named.contains(&field) {
                return Err(format!(
                    "the field `{field}` has two filters; it can have one value or one range"
                ));
            }
            named.push(field);
            let place = self.matchable_field(name, field)?;
            let kinds = types.iter().filter_map(|known| {
                Some((known, known.fields.iter().find(|other| other.name == field)?.kind))
            });
            if let Some((odd, _)) =
                kinds.into_iter().find(|(_, kind)| !is_json && kind.conflicts_with(place.kind))
            {
                return Err(format!(
                    "the field `{field}` holds another kind of value in `{}` than in other types; name one type, or use {field}:=JSON",
                    odd.name
                ));
            }
            template = require(template, field, value, (!is_json).then_some(place))?;
        }
        Ok(template)
    }

    /// Refuses a slip, and a field whose values have no order.
    #[cfg(feature = "cli")]
    pub fn check_order(&self, name: &str, field: &str) -> Result<(), String> {
        match self.matchable_field(name, field)?.kind {
            Kind::Bool | Kind::Bytes | Kind::List => {
                Err(format!("the field `{field}` has no order; numbers, texts and times have one"))
            }
            _ => Ok(()),
        }
    }

    fn matchable_field(&self, name: &str, field: &str) -> Result<Place<'_>, String> {
        let types = self.covered(name);
        let (place, report) = place(&types, field);
        match report {
            None => check_field_name(name, field, types.iter().flat_map(|known| &known.fields))?,
            Some(FieldReport { payload: true, .. }) => {
                return Err(format!("the field `{field}` is a payload, which is never matched"));
            }
            Some(_) => {}
        }
        Ok(place)
    }

    /// Takes note of an entry that is about to be written, so that later ones are typed like it.
    #[cfg(feature = "cli")]
    pub fn learn(&mut self, entry: &space_core::RawEntry) {
        let position = self
            .types
            .iter()
            .position(|known| known.name == entry.type_name())
            .unwrap_or(self.types.len());
        if position == self.types.len() {
            self.types
                .push(TypeReport { name: entry.type_name().to_owned(), ..TypeReport::default() });
        }
        let known = &mut self.types[position];
        let is_known = |name| {
            known.fields.iter().any(|field| field.name == name && field.kind != Kind::Unknown)
        };
        if !entry.fields().all(|(name, _)| is_known(name)) {
            let mut kinds = crate::engine::store::Kinds::default();
            kinds.learn(entry.shape(), entry.body());
            known.absorb(entry.shape(), &kinds);
        }
    }

    /// Gives an entry its type's tags, field order and kinds of values.
    #[cfg(feature = "cli")]
    pub fn entry(
        &self,
        type_name: &str,
        fields: &RawValue,
        tags: &[String],
        payload: &[String],
    ) -> Result<space_core::RawEntry, String> {
        let (known, mut members) = (self.of_type(type_name), super::typing::members(fields)?);
        if known.is_none() && !self.covered(type_name).is_empty() {
            let example = &self.covered(type_name)[0].name;
            return Err(format!(
                "`{type_name}` stands for several types; name one, such as `{example}`"
            ));
        }
        if let Some(stray) =
            payload.iter().find(|name| members.iter().all(|(given, _)| given != *name))
        {
            return Err(format!("the payload `{stray}` is none of the fields"));
        }
        let known_fields = known.map_or(&[][..], |known| &known.fields);
        let position = |name: &str| known_fields.iter().position(|field| field.name == name);
        members.sort_by_cached_key(|(name, _)| position(name).unwrap_or(usize::MAX));
        let tags = known.into_iter().flat_map(|known| &known.tags).chain(tags);
        let mut entry =
            tags.fold(space_core::RawEntry::builder(type_name), |entry, tag| entry.tag(tag));
        for (name, json) in &members {
            let (place, report) = place(known.as_slice(), name);
            if report.is_none() {
                let absent = known_fields
                    .iter()
                    .filter(|field| members.iter().all(|(given, _)| *given != field.name));
                check_field_name(type_name, name, absent)?;
            }
            let mut value = Vec::new();
            place.encode(json, &mut value)?;
            entry = entry.push_encoded(
                name,
                report.is_some_and(|field| field.payload) || payload.contains(name),
                &value,
            );
        }
        entry.build().map_err(|error| error.to_string())
    }
}

fn place<'a>(types: &[&'a TypeReport], name: &str) -> (Place<'a>, Option<&'a FieldReport>) {
    let fields = types
        .iter()
        .filter_map(|known| Some((*known, known.fields.iter().find(|field| field.name == name)?)));
    match fields.min_by_key(|(_, field)| (field.payload, field.kind == Kind::Unknown)) {
        Some((known, field)) => (Place::field(name, field.kind, Some(&known.within)), Some(field)),
        None => (Place::field(name, Kind::Unknown, None), None),
    }
}

fn check_field_name<'a>(
    type_name: &str,
    name: &str,
    known: impl Iterator<Item = &'a FieldReport>,
) -> Result<(), String> {
    match closest(name, known.map(|field| &*field.name)) {
        Some(near) => Err(format!(
            "the space has seen no field `{name}` in `{type_name}`; did you mean `{near}`?"
        )),
        None => Ok(()),
    }
}

/// The known name that `name` is most likely a slip for, or is itself.
fn closest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let (lower, length) = (name.to_lowercase(), name.chars().count());
    let distance = |known: &str| {
        let known = known.to_lowercase();
        let bare = known.rsplit(['.', ':']).next().unwrap_or_default();
        strsim::damerau_levenshtein(&lower, &known).min(strsim::damerau_levenshtein(&lower, bare))
    };
    let slips = match length {
        0..2 => 0,
        2..6 => 1,
        _ => 2,
    };
    // Such as `line1` and `line2`.
    let letters = |name: &str| name.replace(|c: char| c.is_ascii_digit(), "");
    let known = known.filter(|known| *known == name || letters(known) != letters(name));
    let ranked = known.map(|known| (distance(known), known != name, known));
    ranked.min().filter(|(distance, ..)| *distance <= slips).map(|(.., known)| known)
}

/// Without a place, the value is JSON and is taken as it is.
fn require(
    template: RawTemplate,
    field: &str,
    value: &str,
    place: Option<Place<'_>>,
) -> Result<RawTemplate, String> {
    let (json, mut encoded) = (serde_json::from_str::<&RawValue>(value), Vec::new());
    let Some(place) = place else {
        let json = json.map_err(|cause| format!("`{value}` is not JSON: {cause}"))?;
        Place::field(field, Kind::Unknown, None).encode(json, &mut encoded)?;
        return Ok(template.encoded_field(field, &encoded));
    };
    match (place.kind, value.split_once(".."), json) {
        (Kind::Integer, Some(ends), _) => {
            if let Ok(range) = range(ends, |end| end.parse::<u128>().map_err(|_| String::new())) {
                return Ok(template.range(field, range));
            }
            return Ok(template.range(
                field,
                range(ends, |end| end.parse::<i128>().map_err(|_| place.mismatch(end)))?,
            ));
        }
        (Kind::Float | Kind::F32 | Kind::F64, Some(ends), _) => {
            let range = range(ends, |end| place.float(end))?;
            return Ok(template.range(field, range));
        }
        (Kind::Text | Kind::Map, Some(ends), _)
            if let Ok(instants) = range(ends, instant)
                && ends != ("", "") =>
        {
            return Ok(template.time_range(field, instants));
        }
        (Kind::Map, Some(ends), Err(_))
            if let Ok(durations) = range(ends, duration)
                && ends != ("", "") =>
        {
            return Ok(template.time_range(field, durations));
        }
        (Kind::Map, None, Err(_)) if let Ok(time) = instant(value) => {
            return Ok(template.time_range(field, time.clone()..=time));
        }
        (Kind::Map, None, Err(_)) if let Ok(length) = duration(value) => {
            return Ok(template.time_range(field, length..=length));
        }
        (Kind::Text, Some((low, high)), _)
            if [low, high.trim_start_matches('=')].into_iter().any(is_date) =>
        {
            return Err(needs_times(field));
        }
        (Kind::Map, Some(_), Err(_)) => {
            return Err(needs_times(field));
        }
        // As `ls` shows it.
        (Kind::Text, _, Ok(json)) if value.starts_with('"') => place.encode(json, &mut encoded)?,
        (Kind::Text, ..) | (.., Err(_)) => place.encode_text(value, &mut encoded)?,
        (Kind::Bytes, ..) if !value.starts_with(['{', '[']) => {
            place.encode_text(value, &mut encoded)?
        }
        (.., Ok(json)) => place.encode(json, &mut encoded)?,
    }
    Ok(template.encoded_field(field, &encoded))
}

fn range<T>(
    (low, high): (&str, &str),
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<(Bound<T>, Bound<T>), String> {
    let low = if low.is_empty() { Bound::Unbounded } else { Bound::Included(parse(low)?) };
    let high = match high.strip_prefix('=') {
        Some(high) => Bound::Included(parse(high)?),
        None if high.is_empty() => Bound::Unbounded,
        None => Bound::Excluded(parse(high)?),
    };
    Ok((low, high))
}

/// Nanoseconds since 1970, of a time as in RFC 3339.
pub fn nanos_of(text: &str) -> Option<i128> {
    let mut encoded = Vec::new();
    Item::Text(text).write(&mut encoded);
    TimeScale::Instants.nanos(&encoded)
}

fn instant(text: &str) -> Result<String, String> {
    nanos_of(text).map(|_| text.to_owned()).ok_or_else(String::new)
}

fn is_date(text: &str) -> bool {
    nanos_of(&format!("{text}T00:00:00Z")).is_some()
}

fn needs_times(field: &str) -> String {
    format!(
        "a range on the field `{field}` needs times such as 2030-01-31T12:00:00Z, or durations such as 90s"
    )
}

fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|cause| cause.to_string())
}
