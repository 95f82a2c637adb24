//! An entry's values, back to back, each after its length as a LEB128 varint.

use std::cell::Cell;

use super::error::CodecError;

/// The bytes, shared. This `Arc` has no weak count, which saves memory in every stored entry.
pub type Body = triomphe::Arc<[u8]>;

/// Lends an empty buffer, so that encoding allocates only its result.
#[inline]
pub fn with_scratch<T>(work: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    const KEPT_BYTES: usize = 256 << 10;
    thread_local!(static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });

    // A value's own `Serialize` may come here again, and then finds a new buffer.
    let mut buffer = SCRATCH.try_with(Cell::take).unwrap_or_default();
    let result = work(&mut buffer);
    if buffer.capacity() <= KEPT_BYTES {
        buffer.clear();
        let _ = SCRATCH.try_with(|scratch| scratch.set(buffer));
    }
    result
}

/// Appends the value that `encode` writes, with its length in front.
#[inline]
pub fn push_value(
    body: &mut Vec<u8>,
    encode: impl FnOnce(&mut Vec<u8>) -> Result<(), CodecError>,
) -> Result<(), CodecError> {
    // Most values are short enough for a length of one byte.
    let at = body.len();
    body.push(0);
    encode(body)?;
    let len = body.len() - at - 1;
    if let Ok(short @ ..0x80) = u8::try_from(len) {
        body[at] = short;
    } else {
        let mut buffer = [0; 10];
        body.splice(
            at..=at,
            postcard::to_slice(&len, &mut buffer)
                .expect("a varint has at most ten bytes")
                .iter()
                .copied(),
        );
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
        let (value, rest) = match self.0 {
            [short @ ..0x80, rest @ ..] => rest.split_at_checked((*short).into())?,
            long => split_long(long)?,
        };
        self.0 = rest;
        Some(value)
    }
}

#[inline(never)]
fn split_long(values: &[u8]) -> Option<(&[u8], &[u8])> {
    postcard::take_from_bytes(values).ok()
}
