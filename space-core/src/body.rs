//! An entry's values, back to back, each after its length as a LEB128 varint.

use crate::codec::CodecError;

/// Appends the value that `encode` writes, with its length in front.
#[inline]
pub fn push(
    body: &mut Vec<u8>,
    encode: impl FnOnce(&mut Vec<u8>) -> Result<(), CodecError>,
) -> Result<(), CodecError> {
    // Most values are short enough for a length of one byte.
    let at = body.len();
    body.push(0);
    encode(body)?;
    let len = body.len() - at - 1;
    let mut buffer = [0; 10];
    match postcard::to_slice(&len, &mut buffer).expect("a varint has at most ten bytes") {
        [short] => body[at] = *short,
        long => drop(body.splice(at..=at, long.iter().copied())),
    }
    Ok(())
}

/// The encoded values of a body, in order. It ends early where the body is malformed.
#[derive(Clone, Debug)]
pub struct Values<'a>(pub &'a [u8]);

impl<'a> Iterator for Values<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (value, rest) = postcard::take_from_bytes(self.0).ok()?;
        self.0 = rest;
        Some(value)
    }
}
