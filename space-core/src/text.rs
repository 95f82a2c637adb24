//! Text from elsewhere: reading it, and showing it safely.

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

/// How a text file is encoded.
#[derive(Clone, Copy, Debug)]
pub enum Encoding {
    /// UTF-8.
    Utf8,
    /// UTF-16, with the function that reads a unit in its byte order.
    Utf16(fn([u8; 2]) -> u16),
}

impl Encoding {
    /// Tells it from a file's first bytes, and drops a byte-order mark from them. Without a mark,
    /// UTF-16 shows by the zero in its first character, which is ASCII in all that is read here.
    pub fn detect(start: &mut &[u8]) -> Self {
        let (encoding, mark) = match start {
            [0xef, 0xbb, 0xbf, ..] => (Self::Utf8, 3),
            [0xff, 0xfe, ..] => (Self::Utf16(u16::from_le_bytes), 2),
            [0xfe, 0xff, ..] => (Self::Utf16(u16::from_be_bytes), 2),
            [1..=0x7f, 0, ..] => (Self::Utf16(u16::from_le_bytes), 0),
            [0, 1..=0x7f, ..] => (Self::Utf16(u16::from_be_bytes), 0),
            _ => (Self::Utf8, 0),
        };
        *start = &start[mark..];
        encoding
    }

    /// Moves characters from `bytes` to `text`, up to the first that is wrong, cut short or NUL.
    pub fn decode(self, bytes: &mut &[u8], text: &mut String) {
        let used = match self {
            Self::Utf8 => {
                let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
                let valid = valid.split('\0').next().unwrap_or_default();
                text.push_str(valid);
                valid.len()
            }
            Self::Utf16(unit) => {
                let units = bytes.as_chunks().0.iter().copied().map(unit);
                let valid = char::decode_utf16(units).map_while(|c| c.ok().filter(|c| *c != '\0'));
                valid.inspect(|c| text.push(*c)).map(|c| 2 * c.len_utf16()).sum()
            }
        };
        *bytes = &bytes[used..];
    }
}

/// Decodes a small text file as editors save it.
pub fn decode_text(mut bytes: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    Encoding::detect(&mut bytes).decode(&mut bytes, &mut text);
    if bytes.is_empty() {
        return Ok(text);
    }
    Err(format!(
        "line {} is not text in UTF-8 or UTF-16; save the file as UTF-8",
        text.split('\n').count()
    ))
}
