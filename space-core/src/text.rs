//! Makes other people's text safe to put in a message.

const MAX_CHARS: usize = 400;

/// Escapes control characters and cuts the text to a length that suits a log line.
pub fn printable(text: &str) -> String {
    let mut safe = String::new();
    let mut chars = text.chars();
    for c in chars.by_ref().take(MAX_CHARS) {
        match c {
            '"' | '\'' | '\\' => safe.push(c),
            _ => safe.extend(c.escape_debug()),
        }
    }
    if chars.next().is_some() {
        safe.push('…');
    }
    safe
}

/// Spells bytes in lower-case hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
