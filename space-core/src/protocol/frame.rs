//! Frames: a length of four bytes, little-endian, then a kind byte and its content.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::{Hello, Lexicon, Names};
use crate::text::printable;

const LENGTH_BYTES: usize = 4;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Kind {
    Message,
    Shape,
    Selector,
    Forget,
}

/// The peer sent something that is not the protocol.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(String);

impl Malformed {
    /// Names the fault.
    pub fn new(cause: impl Display) -> Self {
        Self(printable(&cause.to_string()))
    }
}

/// Something that travels in frames, with its entries and templates in their wire forms.
pub trait Message: Sized {
    /// The wire form.
    type Wire<'a>: Serialize + Deserialize<'a>;

    /// Converts to the wire form, defining what is new.
    fn to_wire(&self, lexicon: &mut Lexicon) -> Self::Wire<'_>;

    /// Converts from the wire form.
    fn from_wire(wire: Self::Wire<'_>, names: &Names) -> Result<Self, Malformed>;

    /// The size of the entries that it carries.
    fn entry_bytes(&self) -> usize;
}

/// Writes the frames of one stream.
#[derive(Debug, Default)]
pub struct Encoder {
    lexicon: Lexicon,
}

impl Encoder {
    /// Appends a message, after any definitions that it needs.
    pub fn encode(&mut self, message: &impl Message, out: &mut Vec<u8>) {
        self.lexicon.forget_if_full(out);
        let wire = message.to_wire(&mut self.lexicon);
        self.lexicon.flush_definitions(out);
        write(out, Kind::Message, |out| append(&wire, out));
    }
}

/// Reads the frames of one stream.
#[derive(Debug)]
pub struct Decoder {
    names: Names,
    max_frame: usize,
}

impl Decoder {
    /// A decoder for messages whose entries and templates take up to `max_content` bytes.
    pub fn new(max_content: usize) -> Self {
        // The largest definition fits in this margin, and so does the rest of any message.
        Self { names: Names::default(), max_frame: max_content.saturating_add(4 << 20) }
    }

    /// The longest frame that is accepted.
    pub fn max_frame(&self) -> usize {
        self.max_frame
    }

    /// Consumes frames from the front of `input`, up to and including the next message.
    ///
    /// Gives `None` when no whole frame is left.
    pub fn decode<M: Message>(&mut self, input: &mut &[u8]) -> Result<Option<M>, Malformed> {
        while let Some((kind, content)) = split(input, self.max_frame)? {
            match kind {
                Kind::Message => return M::from_wire(parse(content)?, &self.names).map(Some),
                Kind::Shape => self.names.define_shape(content)?,
                Kind::Selector => self.names.define_selector(content)?,
                Kind::Forget => self.names = Names::default(),
            }
        }
        Ok(None)
    }
}

impl Hello {
    /// The greeting as a frame.
    pub fn encode(&self) -> Vec<u8> {
        let mut frame = Vec::new();
        write(&mut frame, Kind::Message, |out| append(self, out));
        frame
    }

    /// Decodes a greeting that fills `input`, or gives `None` if more is to come.
    pub fn decode(mut input: &[u8]) -> Result<Option<Self>, Malformed> {
        match (split(&mut input, super::MAX_HELLO_BYTES - LENGTH_BYTES)?, input) {
            (None, _) => Ok(None),
            (Some((Kind::Message, content)), []) => parse(content).map(Some),
            _ => Err(Malformed::new("a client must send a Hello, then wait for the Welcome")),
        }
    }
}

pub(super) fn write(out: &mut Vec<u8>, kind: Kind, content: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0; LENGTH_BYTES]);
    out.push(kind as u8);
    content(out);
    let length =
        u32::try_from(out.len() - start - LENGTH_BYTES).expect("sizes are checked before encoding");
    out[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

fn split<'a>(
    input: &mut &'a [u8],
    max_frame: usize,
) -> Result<Option<(Kind, &'a [u8])>, Malformed> {
    let Some((length, rest)) = input.split_first_chunk::<LENGTH_BYTES>() else {
        return Ok(None);
    };
    let length = u32::from_le_bytes(*length) as usize;
    if length > max_frame {
        return Err(Malformed::new(format_args!(
            "a frame has {length} bytes; at most {max_frame} are allowed"
        )));
    }
    let Some((frame, rest)) = rest.split_at_checked(length) else {
        return Ok(None);
    };
    *input = rest;
    postcard::take_from_bytes(frame)
        .map(Some)
        .map_err(|_| Malformed::new("a frame is of no known kind"))
}

fn append(value: &impl Serialize, out: &mut Vec<u8>) {
    postcard::to_io(value, out).expect("a Vec takes every write, and every list has a length");
}

pub(super) fn parse<'a, T: Deserialize<'a>>(content: &'a [u8]) -> Result<T, Malformed> {
    match postcard::take_from_bytes(content) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err(Malformed::new("a frame is longer than its content")),
        Err(cause) => Err(Malformed::new(format_args!("a frame does not decode: {cause}"))),
    }
}
