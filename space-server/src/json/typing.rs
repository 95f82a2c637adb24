//! Reads JSON as a field's value, of the kind that the space has seen there.
//!
//! Numbers are read from their digits, since a JSON library would round large ones.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;
use space_core::Error;
use space_core::codec::Item;

use super::members::{excerpt, for_each_element, for_each_member};
use super::render::{BYTES, FLOAT, LEAST_INTEGER, MAP, cut};
use super::rules::{Care, Rules, keeps_digits};
use crate::engine::store::{Kind, LAST_ELEMENT, is_missing_value};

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
    rules: &'a Rules,
}

impl<'a> Place<'a> {
    pub fn field(
        name: &str,
        kind: Kind,
        within: Option<&'a BTreeMap<String, Kind>>,
        rules: &'a Rules,
    ) -> Self {
        Self { path: name.to_owned(), kind, within, depth: 0, rules }
    }

    /// The first of these places within this one at which anything has been seen.
    fn inner(&self, steps: impl IntoIterator<Item = String>) -> Self {
        let seen = self.within.and_then(|within| {
            let mut paths = steps.into_iter().map(|step| format!("{}{step}", self.path));
            paths.find_map(|path| within.get(&path).map(|kind| (path, *kind)))
        });
        let within = self.within.filter(|_| seen.is_some());
        let (path, kind) = seen.unwrap_or_else(|| (self.path.clone(), Kind::Unknown));
        Self { path, kind, within, depth: self.depth + 1, rules: self.rules }
    }

    pub fn encode(&self, json: &RawValue, out: &mut Vec<u8>) -> Result<(), String> {
        let text = json.get();
        match text.bytes().next() {
            Some(b'"') => self.encode_text(&self.text_of(json)?, out),
            Some(b'{') => self.encode_object(json, out),
            Some(b'[') if self.kind == Kind::Bytes => {
                let bytes: Vec<u8> =
                    parse(json, "a list of bytes").map_err(|cause| self.fault(cause))?;
                Item::Bytes(&bytes).write(out);
                Ok(())
            }
            Some(b'[') if self.kind.is_scalar() || self.kind == Kind::Text => {
                Err(self.mismatch(text))
            }
            Some(b'[') => self.encode_list(json, out),
            _ => self.encode_bare(text, out),
        }?;
        self.rules.check_size(out.len())
    }

    fn text_of(&self, json: &RawValue) -> Result<String, String> {
        parse(json, "well-formed text").map_err(|cause| self.fault(cause))
    }

    fn check_depth(&self) -> Result<(), String> {
        let most = self.rules.limits.value_depth;
        if self.depth < most {
            return Ok(());
        }
        Err(self.fault(format!(
            "it nests more than {most} levels deep, and is {}",
            Error::limit("value_depth", most)
        )))
    }

    /// For a number, `true`, `false` or `null`.
    pub fn encode_bare(&self, text: &str, out: &mut Vec<u8>) -> Result<(), String> {
        let item = match text {
            "null" => Item::Null,
            _ if self.kind.is_scalar() => self.scalar(text)?,
            _ if self.kind == Kind::Text => Item::Text(text),
            _ if self.kind != Kind::Unknown => return Err(self.mismatch(text)),
            "true" | "false" => Item::Bool(text == "true"),
            _ if text.contains(['.', 'e', 'E']) => Item::Float(self.float(text)?),
            _ => integer(text).ok_or_else(|| {
                self.fault(format!("{} does not fit 128 bits", cut(text.to_owned(), 60)))
            })?,
        };
        item.write(out);
        Ok(())
    }

    /// Text stays text unless the place holds something that it spells.
    pub fn encode_text(&self, text: &str, out: &mut Vec<u8>) -> Result<(), String> {
        // A filter's `inf` is the float, and its empty value is a slip.
        let is_meant =
            || self.rules.care == Care::Filter && (text.is_empty() || text.parse::<f64>().is_ok());
        let is_a_mark = self.kind.is_scalar()
            && self.rules.allows_strays()
            && is_missing_value(text)
            && !is_meant();
        let item = match self.kind {
            _ if is_a_mark => Item::Text(text),
            Kind::Bool => self.scalar(text)?,
            Kind::Integer | Kind::Float | Kind::F32 | Kind::F64
                if self.rules.may_be_number(text) =>
            {
                self.scalar(text)?
            }
            Kind::Integer | Kind::Float | Kind::F32 | Kind::F64 => return Err(self.mismatch(text)),
            Kind::Bytes => Item::Bytes(text.as_bytes()),
            Kind::List => return Err(self.mismatch(text)),
            // An enum is text or a map, by its variant.
            Kind::Unknown | Kind::Text | Kind::Map => Item::Text(text),
        };
        item.write(out);
        Ok(())
    }

    fn scalar(&self, text: &str) -> Result<Item<'static>, String> {
        let is_whole = !text.contains(['.', 'e', 'E']);
        let item = match self.kind {
            Kind::Bool => text.parse().ok().map(Item::Bool),
            Kind::Integer => integer(text),
            _ if is_whole && text.parse().is_ok_and(|value| !keeps_digits(text, value)) => {
                integer(text).filter(|_| self.rules.allows_strays())
            }
            _ => Some(Item::Float(self.float(text)?)),
        };
        item.ok_or_else(|| self.mismatch(text))
    }

    pub fn float(&self, text: &str) -> Result<f64, String> {
        let value: f64 = text.parse().map_err(|_| self.mismatch(text))?;
        let fault = |cause| Err(self.fault(format!("{} {cause}", cut(text.to_owned(), 60))));
        if value.is_infinite() && text.contains(|c: char| c.is_ascii_digit()) {
            return fault("is too large for a float".to_owned());
        } else if !self.rules.may_round(text, value) {
            return fault(format!(
                "would become {value:?} as a float; --round allows that, and --text keeps a field's values as text"
            ));
        }
        // The width is a guess, so it must never cost a digit that was typed.
        let is_narrow = self.kind == Kind::F32 && (value as f32).to_string().parse() == Ok(value);
        Ok(if is_narrow { f64::from(value as f32) } else { value })
    }

    fn encode_list(&self, json: &RawValue, out: &mut Vec<u8>) -> Result<(), String> {
        self.check_depth()?;
        let (start, mut count, mut place) = (out.len(), 0, self.clone());
        for_each_element(json, |element| {
            if count <= LAST_ELEMENT {
                place = self.inner((0..=count).rev().map(|position| format!("[{position}]")));
            }
            count += 1;
            place.encode(element, out)
        })?;
        let mut head = Vec::new();
        Item::Array(count).write(&mut head);
        out.splice(start..start, head);
        Ok(())
    }

    fn encode_object(&self, json: &RawValue, out: &mut Vec<u8>) -> Result<(), String> {
        let special = special_form(json);
        match special {
            Some((BYTES, value)) => {
                let bytes = BASE64_STANDARD.decode(self.text_of(value)?);
                Item::Bytes(
                    &bytes.map_err(|cause| {
                        self.fault(format!("its {BYTES} are not base64: {cause}"))
                    })?,
                )
                .write(out);
                return Ok(());
            }
            Some((FLOAT, value)) => {
                return self
                    .float(&self.text_of(value)?)
                    .map(|float| Item::Float(float).write(out));
            }
            _ if self.kind.is_scalar() || matches!(self.kind, Kind::Bytes | Kind::List) => {
                return Err(self.mismatch(json.get()));
            }
            _ => self.check_depth()?,
        }
        // Where each pair begins, where its key ends, and where it ends.
        let (start, mut pairs) = (out.len(), Vec::new());
        if let Some((_, list)) = special {
            for_each_element(list, |pair| {
                let (key, value) = parse(pair, "a pair of a key and a value")
                    .map_err(|cause| self.fault(cause))?;
                let (place, begin) = (self.inner([]), out.len());
                let middle = place.encode(key, out).map(|()| out.len())?;
                place.encode(value, out).map(|()| pairs.push((begin, middle, out.len())))
            })
        } else {
            for_each_member(json, |key, value| {
                let begin = out.len();
                Item::Text(&key).write(out);
                let middle = out.len();
                self.inner([format!(".{key}")])
                    .encode(value, out)
                    .map(|()| pairs.push((begin, middle, out.len())))
            })
        }?;
        let unsorted = out.split_off(start);
        let key =
            |&(begin, middle, _): &(usize, usize, usize)| &unsorted[begin - start..middle - start];
        pairs.sort_unstable_by_key(key);
        if pairs.windows(2).any(|two| key(&two[0]) == key(&two[1])) {
            return Err(self.fault(format!("{} repeats a key", excerpt(json))));
        }
        Item::Map(pairs.len()).write(out);
        pairs.iter().for_each(|(begin, _, end)| {
            out.extend_from_slice(&unsorted[begin - start..end - start])
        });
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
            cut(given[..given.floor_char_boundary(256)].to_owned(), 60)
        )
    }
}

/// The key and the value of an object that stands for what JSON lacks.
fn special_form(json: &RawValue) -> Option<(&'static str, &RawValue)> {
    let start = json.get().get(1..)?.trim_start();
    if !start.starts_with("\"$") && !start.starts_with("\"\\") {
        return None;
    }
    let mut only = None;
    let is_sole = for_each_member(json, |key, value| {
        only.replace((key, value)).map_or(Ok(()), |_| Err(String::new()))
    });
    let (key, value) = only.filter(|_| is_sole.is_ok())?;
    Some(([BYTES, FLOAT, MAP].into_iter().find(|form| *form == key)?, value))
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
