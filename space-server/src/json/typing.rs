//! Reads JSON as a field's value, of the kind that the space has seen there.
//!
//! Numbers are read from their digits, since a JSON library would round large ones.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserializer as _;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;
use space_core::codec::{Item, MAX_DEPTH};

use super::render::{BYTES, FLOAT, LEAST_INTEGER, MAP, cut};
use crate::engine::store::{Kind, LAST_ELEMENT};

type Members<'a> = Vec<(String, &'a RawValue)>;

/// An object's members in their order, repeated ones too.
pub fn members(json: &RawValue) -> Result<Members<'_>, String> {
    struct InOrder;
    impl<'de> Visitor<'de> for InOrder {
        type Value = Members<'de>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }
    let members = serde_json::Deserializer::from_str(json.get()).deserialize_map(InOrder);
    members.map_err(|_| format!("{} is not a JSON object with well-formed keys", excerpt(json)))
}

fn excerpt(json: &RawValue) -> String {
    cut(json.get().to_owned(), 60)
}

fn parse<'a, T: serde::Deserialize<'a>>(json: &'a RawValue, expected: &str) -> Result<T, String> {
    serde_json::from_str(json.get()).map_err(|_| format!("{} is not {expected}", excerpt(json)))
}

/// Where a value goes, and what has been seen there and within.
#[derive(Clone)]
pub struct Place<'a> {
    path: String,
    pub kind: Kind,
    within: Option<&'a BTreeMap<String, Kind>>,
    depth: usize,
}

impl<'a> Place<'a> {
    pub fn field(name: &str, kind: Kind, within: Option<&'a BTreeMap<String, Kind>>) -> Self {
        Self { path: name.to_owned(), kind, within, depth: 0 }
    }

    /// The first of these places within this one at which anything has been seen.
    fn inner(&self, steps: impl IntoIterator<Item = String>) -> Self {
        let seen = self.within.and_then(|within| {
            let mut paths = steps.into_iter().map(|step| format!("{}{step}", self.path));
            paths.find_map(|path| within.get(&path).map(|kind| (path, *kind)))
        });
        let within = self.within.filter(|_| seen.is_some());
        let (path, kind) = seen.unwrap_or_else(|| (self.path.clone(), Kind::Unknown));
        Self { path, kind, within, depth: self.depth + 1 }
    }

    pub fn encode(&self, json: &RawValue, out: &mut Vec<u8>) -> Result<(), String> {
        if self.depth > MAX_DEPTH {
            return Err(self.fault(format!("it nests more than {MAX_DEPTH} levels deep")));
        }
        let text = json.get();
        let is_scalar =
            matches!(self.kind, Kind::Bool | Kind::Integer | Kind::Float | Kind::F32 | Kind::F64);
        match text.bytes().next() {
            Some(b'n') => Item::Null.write(out),
            Some(b'"') => self.encode_text(
                &parse::<String>(json, "well-formed text").map_err(|cause| self.fault(cause))?,
                out,
            )?,
            Some(b'{') => self.encode_object(json, is_scalar, out)?,
            Some(b'[') if self.kind == Kind::Bytes => Item::Bytes(
                &parse::<Vec<u8>>(json, "a list of bytes").map_err(|cause| self.fault(cause))?,
            )
            .write(out),
            Some(b'[') if is_scalar || self.kind == Kind::Text => return Err(self.mismatch(text)),
            Some(b'[') => {
                let elements: Vec<&RawValue> = parse(json, "a list")?;
                Item::Array(elements.len()).write(out);
                for (position, element) in elements.into_iter().enumerate() {
                    let steps = (0..=position.min(LAST_ELEMENT))
                        .rev()
                        .map(|position| format!("[{position}]"));
                    self.inner(steps).encode(element, out)?;
                }
            }
            _ if is_scalar || self.kind == Kind::Text => self.encode_text(text, out)?,
            _ if self.kind != Kind::Unknown => return Err(self.mismatch(text)),
            Some(b't' | b'f') => Item::Bool(text == "true").write(out),
            _ if text.contains(['.', 'e', 'E']) => Item::Float(self.float(text)?).write(out),
            _ => integer(text)
                .ok_or_else(|| self.fault(format!("{} does not fit 128 bits", excerpt(json))))?
                .write(out),
        }
        Ok(())
    }

    /// Text stays text unless the place holds something that it spells.
    pub fn encode_text(&self, text: &str, out: &mut Vec<u8>) -> Result<(), String> {
        let item = match self.kind {
            Kind::Bool => Item::Bool(text.parse().map_err(|_| self.mismatch(text))?),
            Kind::Integer => integer(text).ok_or_else(|| self.mismatch(text))?,
            Kind::Float | Kind::F32 | Kind::F64 => Item::Float(self.float(text)?),
            Kind::Bytes => Item::Bytes(text.as_bytes()),
            Kind::List => return Err(self.mismatch(text)),
            // An enum is text or a map, by its variant.
            Kind::Unknown | Kind::Text | Kind::Map => Item::Text(text),
        };
        item.write(out);
        Ok(())
    }

    pub fn float(&self, text: &str) -> Result<f64, String> {
        let value: f64 = text.parse().map_err(|_| self.mismatch(text))?;
        if value.is_infinite() && text.contains(|c: char| c.is_ascii_digit()) {
            return Err(
                self.fault(format!("{} is too large for a float", cut(text.to_owned(), 60)))
            );
        }
        // The width is a guess, so it must never cost a digit that was typed.
        let is_narrow = self.kind == Kind::F32 && (value as f32).to_string().parse() == Ok(value);
        Ok(if is_narrow { f64::from(value as f32) } else { value })
    }

    fn encode_object(
        &self,
        json: &RawValue,
        is_scalar: bool,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        let members = members(json).map_err(|cause| self.fault(cause))?;
        let text = |json| parse::<String>(json, "text").map_err(|cause| self.fault(cause));
        let (mut pairs, count) = (BTreeMap::new(), members.len());
        let encoded = |place: Self, json| {
            let mut out = Vec::new();
            place.encode(json, &mut out).map(|()| out)
        };
        let count = match &members[..] {
            [(key, value)] if key == BYTES => {
                let bytes = BASE64_STANDARD.decode(text(value)?);
                Item::Bytes(
                    &bytes.map_err(|cause| {
                        self.fault(format!("its {BYTES} are not base64: {cause}"))
                    })?,
                )
                .write(out);
                return Ok(());
            }
            [(key, value)] if key == FLOAT => {
                return self.float(&text(value)?).map(|float| Item::Float(float).write(out));
            }
            _ if is_scalar || matches!(self.kind, Kind::Bytes | Kind::List) => {
                return Err(self.mismatch(json.get()));
            }
            [(key, list)] if key == MAP => {
                let list: Vec<(&RawValue, &RawValue)> =
                    parse(list, "a list of pairs").map_err(|cause| self.fault(cause))?;
                for (key, value) in &list {
                    pairs.insert(encoded(self.inner([]), key)?, encoded(self.inner([]), value)?);
                }
                list.len()
            }
            _ => {
                for (key, value) in &members {
                    let mut encoded_key = Vec::new();
                    Item::Text(key).write(&mut encoded_key);
                    pairs.insert(encoded_key, encoded(self.inner([format!(".{key}")]), value)?);
                }
                count
            }
        };
        if pairs.len() < count {
            return Err(self.fault(format!("{} repeats a key", excerpt(json))));
        }
        Item::Map(count).write(out);
        out.extend(pairs.into_iter().flat_map(|(key, value)| [key, value]).flatten());
        Ok(())
    }

    fn fault(&self, cause: String) -> String {
        format!("the field `{}`: {cause}", self.path)
    }

    pub fn mismatch(&self, given: &str) -> String {
        let kind = match self.kind {
            Kind::Bool => "true or false",
            Kind::Integer => "integers",
            Kind::Text => "text",
            Kind::Bytes => "bytes",
            Kind::List => "lists",
            Kind::Map => "maps",
            Kind::Unknown | Kind::Float | Kind::F32 | Kind::F64 => "floats",
        };
        format!(
            "the field `{}` holds {kind}, so `{}` does not fit it",
            self.path,
            cut(given.to_owned(), 60)
        )
    }
}

/// Also one that is spelled like 3.0.
fn integer(text: &str) -> Option<Item<'static>> {
    let whole =
        text.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
    match whole.map_or(text, |(whole, _)| whole) {
        LEAST_INTEGER => Some(Item::Negative(u128::MAX)),
        text => match text.strip_prefix('-') {
            Some(size) => Some(
                size.parse::<u128>().ok()?.checked_sub(1).map_or(Item::Unsigned(0), Item::Negative),
            ),
            None => text.parse().ok().map(Item::Unsigned),
        },
    }
}
