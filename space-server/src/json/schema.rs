//! Makes templates and entries from what is typed, by what the space has seen of each type.

use std::ops::Bound;
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::value::RawValue;
use space_core::RawTemplate;
use space_core::codec::Item;
use space_core::times::TimeScale;

use super::rules::Rules;
use super::typing::Place;
use crate::engine::reports::{FieldReport, TypeReport};
use crate::engine::store::Kind;

/// Stands for every type.
const ANY: &str = "*";

static FOR_FILTERS: LazyLock<Rules> = LazyLock::new(Rules::default);

/// With no types, it takes all names and values as they are given.
#[derive(Default)]
pub struct Schema {
    /// By name.
    types: Vec<TypeReport>,
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "the dashboard only filters"))]
    pub rules: Rules,
}

impl Schema {
    pub fn new(mut types: Vec<TypeReport>) -> Self {
        types.sort_by(|one, other| one.name.cmp(&other.name));
        Self { types, rules: Rules::default() }
    }

    #[cfg(feature = "cli")]
    pub fn without_types(&self) -> Self {
        Self { types: Vec::new(), rules: self.rules.clone() }
    }

    fn position(&self, name: &str) -> Result<usize, usize> {
        self.types.binary_search_by(|known| known.name.as_str().cmp(name))
    }

    pub fn of_type(&self, name: &str) -> Option<&TypeReport> {
        Some(&self.types[self.position(name).ok()?])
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

    /// Takes note of an entry that is about to be written, so that filters are typed like it.
    #[cfg(feature = "cli")]
    pub fn learn(&mut self, entry: &space_core::RawEntry) {
        let name = entry.type_name();
        let position = self.position(name).unwrap_or_else(|position| {
            self.types
                .insert(position, TypeReport { name: name.to_owned(), ..TypeReport::default() });
            position
        });
        let mut kinds = crate::engine::store::Kinds::default();
        kinds.learn(entry.shape(), entry.body());
        self.types[position].absorb(entry.shape(), &kinds);
    }
}

fn place<'a>(types: &[&'a TypeReport], name: &str) -> (Place<'a>, Option<&'a FieldReport>) {
    let fields = types
        .iter()
        .filter_map(|known| Some((*known, known.fields.iter().find(|field| field.name == name)?)));
    let found = fields.min_by_key(|(_, field)| (field.payload, field.kind == Kind::Unknown));
    let (kind, within) =
        found.map_or((Kind::Unknown, None), |(known, field)| (field.kind, Some(&known.within)));
    (Place::field(name, kind, within, &FOR_FILTERS), found.map(|(_, field)| field))
}

pub(super) fn check_field_name<'a>(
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
        Place::field(field, Kind::Unknown, None, &FOR_FILTERS).encode(json, &mut encoded)?;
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
