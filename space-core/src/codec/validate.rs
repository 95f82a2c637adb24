//! Checks bytes from elsewhere without knowing their Rust type.

use super::error::{CodecError, MAX_DEPTH};
use super::item::{Item, expect_end, is_plain};

/// Checks that `encoded` is one value in canonical form, and gives its depth: 0 for a scalar.
#[inline]
pub fn validate(encoded: &[u8]) -> Result<usize, CodecError> {
    if is_plain(encoded) { Ok(0) } else { validate_any(encoded) }
}

fn validate_any(mut encoded: &[u8]) -> Result<usize, CodecError> {
    let depth = walk(&mut encoded, 0)?;
    expect_end(encoded)?;
    Ok(depth)
}

fn walk(input: &mut &[u8], depth: usize) -> Result<usize, CodecError> {
    let (len, is_map) = match Item::read(input)? {
        Item::Array(len) => (len, false),
        Item::Map(len) => (len, true),
        _ => return Ok(depth),
    };
    if depth == MAX_DEPTH {
        return Err(CodecError::TooDeep);
    }
    let mut deepest = depth + 1;
    let mut last_key: &[u8] = &[];
    for _ in 0..len {
        if is_map {
            let before = *input;
            deepest = deepest.max(walk(input, depth + 1)?);
            let key = &before[..before.len() - input.len()];
            if key <= last_key {
                return Err(CodecError::new("a map's keys are repeated or out of order"));
            }
            last_key = key;
        }
        deepest = deepest.max(walk(input, depth + 1)?);
    }
    Ok(deepest)
}
