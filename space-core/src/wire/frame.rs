//! Frames: a length of four bytes, little-endian, then a kind byte and its content.

use std::fmt::Display;
use std::io;

use serde::{Deserialize, Serialize};

use crate::ids::RequestId;
use crate::text::printable;

pub(super) const LENGTH_BYTES: usize = 4;
const ENCODES: &str = "a Vec takes every write, and every list has a length";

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

#[inline]
pub(super) fn write(out: &mut Vec<u8>, kind: Kind, content: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0, 0, 0, 0, kind as u8]);
    content(out);
    set_length(out, start, 0);
}

/// Writes a message's frame without the bytes at `left_out`, and gives where in `out` they belong.
pub(super) fn write_around(
    out: &mut Vec<u8>,
    message: &impl Serialize,
    left_out: &[u8],
) -> Option<usize> {
    struct Around<'a>(&'a mut Vec<u8>, &'a [u8], Option<usize>);

    impl io::Write for Around<'_> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            match self {
                Self(out, left_out, gap @ None) if std::ptr::eq(bytes, *left_out) => {
                    *gap = Some(out.len())
                }
                Self(out, ..) => out.extend_from_slice(bytes),
            }
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let (start, mut gap) = (out.len(), None);
    write(out, Kind::Message, |out| {
        gap = postcard::to_io(message, Around(out, left_out, None)).expect(ENCODES).2
    });
    set_length(out, start, gap.map_or(0, |_| left_out.len()));
    gap
}

#[inline]
fn set_length(out: &mut [u8], start: usize, more: usize) {
    let length = u32::try_from(out.len() + more - start - LENGTH_BYTES)
        .expect("sizes are checked before encoding");
    out[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

/// The size of the frame that `input` begins with, and the id of the call if it is a client's.
/// `None` until enough of it has come.
pub fn peek_frame(input: &[u8]) -> Option<(usize, Option<RequestId>)> {
    /// The kind, the message's variant, and the longest id.
    const HEAD: usize = 12;
    let (length, content) = input.split_first_chunk::<LENGTH_BYTES>()?;
    let length = u32::from_le_bytes(*length) as usize;
    let call = match parse_front::<(Kind, u32, RequestId)>(content.get(..HEAD.min(length))?) {
        Ok(((Kind::Message, _, call), _)) => Some(call),
        _ => None,
    };
    Some((LENGTH_BYTES + length, call))
}

#[inline]
pub(super) fn split<'a>(
    input: &mut &'a [u8],
    max_frame: usize,
) -> Result<Option<(Kind, &'a [u8])>, Malformed> {
    let Some((length, rest)) = input.split_first_chunk::<LENGTH_BYTES>() else {
        return Ok(None);
    };
    let length = u32::from_le_bytes(*length) as usize;
    if length > max_frame {
        return Err(too_long(length, max_frame));
    }
    let Some((frame, rest)) = rest.split_at_checked(length) else {
        return Ok(None);
    };
    *input = rest;
    if let [0, content @ ..] = frame {
        return Ok(Some((Kind::Message, content)));
    }
    postcard::take_from_bytes(frame)
        .map(Some)
        .map_err(|_| Malformed::new("a frame is of no known kind"))
}

pub(super) fn append(value: &impl Serialize, out: &mut Vec<u8>) {
    postcard::to_io(value, out).expect(ENCODES);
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
fn too_long(length: usize, max_frame: usize) -> Malformed {
    Malformed::new(format_args!("a frame has {length} bytes; at most {max_frame} are allowed"))
}

#[cold]
fn undecodable(cause: postcard::Error) -> Malformed {
    Malformed::new(format_args!("a frame does not decode: {cause}"))
}
