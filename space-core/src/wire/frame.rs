//! Frames: a length of four bytes, little-endian, then a kind byte and its content.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use crate::text::printable;

pub(super) const LENGTH_BYTES: usize = 4;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Kind {
    Message,
    Shape,
    Selector,
    Forget,
    After,
    Skip,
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

pub(super) fn write(out: &mut Vec<u8>, kind: Kind, content: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0; LENGTH_BYTES]);
    out.push(kind as u8);
    content(out);
    let length =
        u32::try_from(out.len() - start - LENGTH_BYTES).expect("sizes are checked before encoding");
    out[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

pub(super) fn split<'a>(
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

pub(super) fn append(value: &impl Serialize, out: &mut Vec<u8>) {
    postcard::to_io(value, out).expect("a Vec takes every write, and every list has a length");
}

pub(super) fn parse<'a, T: Deserialize<'a>>(content: &'a [u8]) -> Result<T, Malformed> {
    match postcard::take_from_bytes(content) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err(Malformed::new("a frame is longer than its content")),
        Err(cause) => Err(undecodable(cause)),
    }
}

pub(super) fn parse_front<'a, T: Deserialize<'a>>(
    content: &'a [u8],
) -> Result<(T, &'a [u8]), Malformed> {
    postcard::take_from_bytes(content).map_err(undecodable)
}

#[cold]
fn undecodable(cause: postcard::Error) -> Malformed {
    Malformed::new(format_args!("a frame does not decode: {cause}"))
}
