//! Shows an encoded value in `Debug` output.

use std::fmt;

use super::error::MAX_DEPTH;
use super::item::Item;

/// Formats an encoded value much as Rust would, with text escaped and bytes summarised.
pub struct Rendered<'a>(pub &'a [u8]);

impl fmt::Debug for Rendered<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        render(&mut { self.0 }, 0, f)
    }
}

fn render(input: &mut &[u8], depth: usize, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let (Ok(item), ..=MAX_DEPTH) = (Item::read(input), depth) else {
        return f.write_str("<malformed>");
    };
    let (len, open, close) = match item {
        Item::Unsigned(n) => return write!(f, "{n}"),
        Item::Negative(u128::MAX) => return f.write_str("-2^128"),
        Item::Negative(n) => return write!(f, "-{}", n + 1),
        Item::Float(value) => return write!(f, "{value:?}"),
        Item::Bytes(bytes) => return write!(f, "<{} bytes>", bytes.len()),
        Item::Text(text) => return write!(f, "{text:?}"),
        Item::Bool(value) => return write!(f, "{value}"),
        Item::Null => return f.write_str("None"),
        Item::Array(len) => (len, "[", "]"),
        Item::Map(len) => (len, "{", "}"),
    };
    f.write_str(open)?;
    for position in 0..len {
        if position > 0 {
            f.write_str(", ")?;
        }
        if let Item::Map(_) = item {
            render(input, depth + 1, f)?;
            f.write_str(": ")?;
        }
        render(input, depth + 1, f)?;
    }
    f.write_str(close)
}
