//! Writes values as JSON that gives the same bytes when it is read again.

use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use space_core::codec::Item;

/// Objects with just one of these keys stand for what JSON lacks.
/// The one integer whose size does not fit 128 bits.
pub const LEAST_INTEGER: &str = "-340282366920938463463374607431768211456";
pub const BYTES: &str = "$bytes";
pub const FLOAT: &str = "$float";
pub const MAP: &str = "$map";

/// Escapes what could steer a terminal, or reorder the text around it. JSON stays JSON.
pub fn tame(text: &str) -> String {
    let mut tamed = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            let _ = write!(tamed, "\\u{:04x}", u32::from(c));
        } else {
            tamed.push(c);
        }
    }
    tamed
}

/// Keeps the first characters.
pub fn cut(mut text: String, chars: usize) -> String {
    if let Some((end, _)) = text.char_indices().nth(chars) {
        text.replace_range(end.., "…");
    }
    text
}

pub fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// An entry's fields as one object.
#[cfg(feature = "cli")]
pub fn json_fields(entry: &space_core::RawEntry) -> String {
    let fields =
        entry.fields().map(|(name, value)| format!("{}:{}", json_string(name), json_value(value)));
    format!("{{{}}}", fields.collect::<Vec<_>>().join(","))
}

pub fn json_value(mut encoded: &[u8]) -> String {
    // What a server sends has not been checked for its depth.
    if space_core::codec::validate(encoded).is_err() {
        return json_string("<malformed>");
    }
    render(&mut encoded)
}

fn render(input: &mut &[u8]) -> String {
    match Item::read(input).unwrap_or(Item::Null) {
        Item::Unsigned(n) => n.to_string(),
        Item::Negative(u128::MAX) => LEAST_INTEGER.to_owned(),
        Item::Negative(n) => format!("-{}", n + 1),
        Item::Float(value) if value.is_finite() => format!("{value:?}"),
        Item::Float(value) => format!(r#"{{"{FLOAT}":"{value}"}}"#),
        Item::Bytes(bytes) => format!(r#"{{"{BYTES}":"{}"}}"#, BASE64_STANDARD.encode(bytes)),
        Item::Text(text) => json_string(text),
        Item::Bool(value) => value.to_string(),
        Item::Null => "null".to_owned(),
        Item::Array(len) => {
            let mut list = String::from("[");
            for position in 0..len {
                list.extend([if position > 0 { "," } else { "" }, &render(input)]);
            }
            list + "]"
        }
        Item::Map(len) => render_map((0..len).map(|_| (render(input), render(input))).collect()),
    }
}

fn render_map(pairs: Vec<(String, String)>) -> String {
    let looks_special =
        matches!(&pairs[..], [(key, _)] if [BYTES, FLOAT, MAP].map(json_string).contains(key));
    if looks_special || pairs.iter().any(|(key, _)| !key.starts_with('"')) {
        let pairs: Vec<_> = pairs.iter().map(|(key, value)| format!("[{key},{value}]")).collect();
        return format!(r#"{{"{MAP}":[{}]}}"#, pairs.join(","));
    }
    format!(
        "{{{}}}",
        pairs.iter().map(|(key, value)| format!("{key}:{value}")).collect::<Vec<_>>().join(",")
    )
}
