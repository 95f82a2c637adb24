//! Streams the objects of a file of JSON Lines or of a JSON array, however an editor has saved it.

use std::io::{self, Read};

use serde::Deserialize;
use serde_json::value::RawValue;

use super::text::Text;
use crate::json::Rules;

/// An entry's values take at most this many times their size as JSON.
const SWELLING: usize = 16;
/// Names do not count towards the server's limit. The most tags and payload fields, with the
/// longest names, all escaped, take less than this.
const NAME_BYTES: usize = 10 << 20;

const TOO_LONG: &str = "the object is far too long for the limit `entry_bytes`; if it holds a list of records, take that out of it";
const NOT_FINITE: &str =
    r#"JSON has no NaN or Infinity; write {"$float": "NaN"} or {"$float": "inf"}"#;
const STRAY_BRACKET: &str = "a bracket is out of place, or follows a comma";

/// Tags, payload fields and a record's own members have no more commas than this.
const SPARE_COMMAS: usize = 16_384;

/// One object. It is read a byte at a time, so that the parser takes nothing past its end.
struct Object<'a, R> {
    text: &'a mut Text<R>,
    bytes_left: usize,
    /// Each element of a list takes at least a byte, so a long list can be refused early.
    commas_left: usize,
    quoting: Quoting,
}

#[derive(Clone, Copy)]
enum Quoting {
    Outside,
    Inside,
    Escaped,
}

impl<R: Read> Read for Object<'_, R> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Some(byte), Some(place)) = (self.text.rest()?.first().copied(), buffer.first_mut())
        else {
            return Ok(0);
        };
        if self.bytes_left == 0 || self.commas_left == 0 {
            return Ok(0);
        }
        *place = byte;
        self.text.consume(1);
        self.bytes_left -= 1;
        self.commas_left -= usize::from(byte == b',' && matches!(self.quoting, Quoting::Outside));
        self.quoting = match (self.quoting, byte) {
            (Quoting::Outside, b'"') | (Quoting::Escaped, _) => Quoting::Inside,
            (Quoting::Inside, b'"') => Quoting::Outside,
            (Quoting::Inside, b'\\') => Quoting::Escaped,
            (same, _) => same,
        };
        Ok(1)
    }
}

pub struct JsonFile<R> {
    text: Text<R>,
    /// The line on which the open array began.
    array: Option<u64>,
    /// An object is held whole, and a file can be a single one.
    entry_bytes: usize,
}

impl<R: Read> JsonFile<R> {
    pub fn new(input: R, rules: &Rules) -> Self {
        Self::of(Text::new(input, None), rules)
    }

    pub(super) fn of(text: Text<R>, rules: &Rules) -> Self {
        Self { text, array: None, entry_bytes: rules.limits.entry_bytes }
    }

    /// The next object, and the line on which it begins. An error starts with its line.
    pub fn next(&mut self) -> Result<Option<(u64, Box<RawValue>)>, String> {
        loop {
            let (next, line) = (self.text.peek(), self.text.line);
            let next = next.map_err(|cause| format!("line {line}: {cause}"))?;
            match (next, self.array) {
                (None, None) => return Ok(None),
                (None, Some(start)) => {
                    return Err(format!(
                        "line {line}: the file ends within the array that begins on line {start}"
                    ));
                }
                (Some('{'), _) => return self.object().map(|object| Some((line, object))),
                (Some('['), None) => self.array = Some(line),
                (Some(']'), Some(_)) => self.array = None,
                (Some(','), _) => {}
                (Some(other), _) => {
                    return Err(format!(
                        "line {line}: expected a JSON object, and found {other:?}; for CSV, give --type and a name that ends in .csv"
                    ));
                }
            }
            next.into_iter().for_each(|punctuation| self.text.consume(punctuation.len_utf8()));
        }
    }

    fn object(&mut self) -> Result<Box<RawValue>, String> {
        let start = self.text.line;
        let mut bounded = Object {
            text: &mut self.text,
            bytes_left: self.entry_bytes.saturating_mul(SWELLING).saturating_add(NAME_BYTES),
            commas_left: self.entry_bytes.saturating_add(SPARE_COMMAS),
            quoting: Quoting::Outside,
        };
        let error = match Box::deserialize(&mut serde_json::Deserializer::from_reader(&mut bounded))
        {
            Ok(object) => return Ok(object),
            Err(error) => error,
        };
        if error.is_eof() && bounded.bytes_left.min(bounded.commas_left) == 0 {
            return Err(format!("line {start}: {TOO_LONG}"));
        }
        // A line's end that is at fault belongs to the line before.
        let is_past = matches!(self.text.last_byte, b'\r' | b'\n') && !error.is_io();
        let line = self.text.line - u64::from(is_past);
        let cause = match self.text.last_byte {
            b'N' | b'I' if error.is_syntax() => NOT_FINITE.to_owned(),
            b'}' | b']' if error.is_syntax() => STRAY_BRACKET.to_owned(),
            _ => without_place(&error),
        };
        Err(if line == start {
            format!("line {line}: {cause}")
        } else {
            format!("line {line}, in the object that begins on line {start}: {cause}")
        })
    }
}

/// The parser counts lines from the start of its object, not of the file.
pub fn without_place(error: &serde_json::Error) -> String {
    let text = error.to_string();
    text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause).to_owned()
}
