//! Streams the objects of a file of JSON Lines or of a JSON array, however an editor has saved it.

use std::io::{self, Read};

use serde::Deserialize;
use serde_json::value::RawValue;
use space_core::text::Encoding;

const CHUNK: u64 = 64 << 10;
/// Editors leave these between records: a mark from a file that was appended, and DOS's end of file.
const LITTER: [char; 2] = ['\u{feff}', '\u{1a}'];

/// An entry's values take at most this many times their size as JSON.
const SWELLING: usize = 16;
/// Names do not count towards the server's limit. The most tags and payload fields, with the
/// longest names, all escaped, take less than this.
const NAME_BYTES: usize = 10 << 20;

const TOO_LONG: &str = "the object is far too long for the limit `entry_bytes`; if it holds a list of records, take that out of it";
const NOT_FINITE: &str =
    r#"JSON has no NaN or Infinity; write {"$float": "NaN"} or {"$float": "inf"}"#;
const STRAY_BRACKET: &str = "a bracket is out of place, or follows a comma";

/// Any input as UTF-8.
struct Text<R> {
    input: R,
    encoding: Option<Encoding>,
    undecoded: Vec<u8>,
    text: String,
    position: usize,
    line: u64,
    last_byte: u8,
}

impl<R: Read> Text<R> {
    /// What has been decoded and not consumed. It is empty only at the end.
    fn rest(&mut self) -> io::Result<&[u8]> {
        if self.position == self.text.len() {
            self.input.by_ref().take(CHUNK).read_to_end(&mut self.undecoded)?;
            let mut bytes = &self.undecoded[..];
            self.text.clear();
            self.position = 0;
            self.encoding
                .get_or_insert_with(|| Encoding::detect(&mut bytes))
                .decode(&mut bytes, &mut self.text);
            self.undecoded = bytes.to_vec();
            if self.text.is_empty() && !self.undecoded.is_empty() {
                return Err(io::Error::other(
                    "it is not text in UTF-8 or UTF-16; save the file as UTF-8",
                ));
            }
        }
        Ok(&self.text.as_bytes()[self.position..])
    }

    /// The next character that is not blank, which stays to be read.
    fn peek(&mut self) -> io::Result<Option<char>> {
        loop {
            self.rest()?;
            match self.text.get(self.position..).and_then(|rest| rest.chars().next()) {
                Some(blank) if blank.is_whitespace() || LITTER.contains(&blank) => self.skip(blank),
                next => return Ok(next),
            }
        }
    }

    fn skip(&mut self, next: char) {
        (0..next.len_utf8()).for_each(|_| self.consume_byte());
    }

    fn consume_byte(&mut self) {
        let byte = self.text.as_bytes()[self.position];
        self.line += u64::from(byte == b'\r' || byte == b'\n' && self.last_byte != b'\r');
        (self.position, self.last_byte) = (self.position + 1, byte);
    }
}

/// A byte at a time, so that a parser takes nothing past the end of its object.
impl<R: Read> Read for Text<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Some(byte), Some(place)) = (self.rest()?.first().copied(), buffer.first_mut()) else {
            return Ok(0);
        };
        *place = byte;
        self.consume_byte();
        Ok(1)
    }
}

pub struct JsonFile<R> {
    text: Text<R>,
    /// The line on which the open array began.
    array: Option<u64>,
    /// An object is held whole, and a file can be a single one.
    object_bytes: u64,
}

impl<R: Read> JsonFile<R> {
    /// `entry_bytes` is the server's limit.
    pub fn new(input: R, entry_bytes: usize) -> Self {
        let text = Text {
            input,
            encoding: None,
            undecoded: Vec::new(),
            text: String::new(),
            position: 0,
            line: 1,
            last_byte: 0,
        };
        let object_bytes = entry_bytes.saturating_mul(SWELLING).saturating_add(NAME_BYTES) as u64;
        Self { text, array: None, object_bytes }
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
                        "line {line}: expected a JSON object, and found {other:?}"
                    ));
                }
            }
            next.into_iter().for_each(|punctuation| self.text.skip(punctuation));
        }
    }

    fn object(&mut self) -> Result<Box<RawValue>, String> {
        let start = self.text.line;
        let mut bounded = (&mut self.text).take(self.object_bytes);
        let error = match Box::deserialize(&mut serde_json::Deserializer::from_reader(&mut bounded))
        {
            Ok(object) => return Ok(object),
            Err(error) => error,
        };
        if error.is_eof() && bounded.limit() == 0 {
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
