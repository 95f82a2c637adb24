//! Any input as UTF-8, with a count of its lines.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, WINDOWS_1252};
use space_core::text::Encoding;

use crate::json::cut;

const CHUNK: u64 = 64 << 10;
/// What is kept of the text that has been read, since a guess of the encoding goes by whole words.
const CONTEXT: usize = 32;
/// Editors leave these between records: a mark from a file that was appended, and DOS's end of file.
pub const LITTER: [char; 2] = ['\u{feff}', '\u{1a}'];

enum Decoding {
    Unknown,
    Unicode(Encoding),
    Legacy(Box<Decoder>),
    /// What comes next is not Unicode.
    Unclear,
    Failed(String),
    Ended,
}

pub struct Text<R> {
    input: R,
    decoding: Decoding,
    undecoded: Vec<u8>,
    text: String,
    position: usize,
    /// While this holds, the file could be in any encoding.
    is_ascii: bool,
    /// Whether bytes that are not UTF-8 may be taken for windows-1252.
    pub may_guess: bool,
    /// Says so, once they have been.
    pub note: Option<String>,
    pub line: u64,
    pub last_byte: u8,
}

impl<R: Read> Text<R> {
    pub fn new(input: R, encoding: Option<&'static encoding_rs::Encoding>) -> Self {
        Self {
            input,
            decoding: encoding
                .map_or(Decoding::Unknown, |known| Decoding::Legacy(known.new_decoder().into())),
            undecoded: Vec::new(),
            text: String::new(),
            position: 0,
            is_ascii: true,
            may_guess: false,
            note: None,
            line: 1,
            last_byte: 0,
        }
    }

    /// What has been decoded and not consumed. It is empty only at the end.
    #[inline]
    pub fn rest(&mut self) -> io::Result<&[u8]> {
        while self.position == self.text.len() {
            self.text.drain(..self.text.floor_char_boundary(self.position.saturating_sub(CONTEXT)));
            self.position = self.text.len();
            if !self.decode_more()? {
                break;
            }
        }
        Ok(&self.text.as_bytes()[self.position..])
    }

    /// About this much of what comes next, and whether that is all. A fault is left for when it is reached.
    pub fn look_ahead(&mut self, bytes: usize) -> (&str, bool) {
        let mut more = Ok(true);
        while self.text.len() - self.position < bytes && matches!(more, Ok(true)) {
            more = self.decode_more();
        }
        (self.text.get(self.position..).unwrap_or_default(), matches!(more, Ok(false)))
    }

    /// The next character that is not blank, which stays to be read.
    pub fn peek(&mut self) -> io::Result<Option<char>> {
        loop {
            self.rest()?;
            match self.text.get(self.position..).and_then(|rest| rest.chars().next()) {
                Some(blank) if blank.is_whitespace() || LITTER.contains(&blank) => {
                    self.consume(blank.len_utf8())
                }
                next => return Ok(next),
            }
        }
    }

    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        for &byte in &self.text.as_bytes()[self.position..self.position + bytes] {
            self.line += u64::from(byte == b'\r' || byte == b'\n' && self.last_byte != b'\r');
            self.last_byte = byte;
        }
        self.position += bytes;
    }

    /// False at the end.
    #[cold]
    fn decode_more(&mut self) -> io::Result<bool> {
        let decoded = match &self.decoding {
            Decoding::Ended => return Ok(false),
            Decoding::Failed(cause) => return Err(io::Error::other(cause.clone())),
            Decoding::Unclear if self.undecoded.starts_with(&[0]) => {
                return Err(io::Error::other(
                    "it has a NUL character, and so is not text in UTF-8 or UTF-16",
                ));
            }
            Decoding::Unclear
                if !self.may_guess || !self.is_ascii || self.undecoded.contains(&0) =>
            {
                return Err(io::Error::other(
                    "it is not text in UTF-8 or UTF-16; save the file as UTF-8, or name its --encoding",
                ));
            }
            Decoding::Unclear => self.guess().map(|()| true),
            _ => self.decode_a_chunk(),
        };
        self.decoding = match decoded {
            Ok(true) => return Ok(true),
            Ok(false) => Decoding::Ended,
            Err(cause) => Decoding::Failed(cause),
        };
        Ok(true)
    }

    /// False if nothing follows it.
    fn decode_a_chunk(&mut self) -> Result<bool, String> {
        let read = self.input.by_ref().take(CHUNK).read_to_end(&mut self.undecoded);
        let is_last = read.map_err(|cause| cause.to_string())? == 0;
        let (mut bytes, before) = (&self.undecoded[..], self.text.len());
        if let Decoding::Unknown = self.decoding {
            refuse_other_formats(bytes)?;
            let encoding = Encoding::detect(&mut bytes);
            self.is_ascii =
                bytes.len() == self.undecoded.len() && matches!(encoding, Encoding::Utf8);
            self.decoding = Decoding::Unicode(encoding);
        }
        match &mut self.decoding {
            Decoding::Unicode(encoding) => encoding.decode(&mut bytes, &mut self.text),
            Decoding::Legacy(decoder) => {
                self.text.reserve(4 * bytes.len() + 16);
                let (result, _) =
                    decoder.decode_to_string_without_replacement(bytes, &mut self.text, is_last);
                bytes = &[];
                if result != DecoderResult::InputEmpty {
                    return Err(format!(
                        "it is not text in {}; name another --encoding",
                        decoder.encoding().name()
                    ));
                }
            }
            Decoding::Unknown | Decoding::Unclear | Decoding::Failed(_) | Decoding::Ended => {}
        }
        self.undecoded = bytes.to_vec();
        self.is_ascii &= self.text[before..].is_ascii();
        if self.text.len() == before && !self.undecoded.is_empty() {
            self.decoding = Decoding::Unclear;
        }
        Ok(!is_last || !self.undecoded.is_empty())
    }

    /// Only the commonest legacy encoding is taken unasked, and only where no other is likelier.
    fn guess(&mut self) -> Result<(), String> {
        let context = &self.text[self.text.len().saturating_sub(CONTEXT)..];
        let sample = [context.as_bytes(), &self.undecoded].concat();
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&sample, false);
        let likeliest = detector.guess(None, Utf8Detection::Deny);
        let [western, other] =
            [WINDOWS_1252, likeliest].map(|one| one.decode_without_bom_handling(&sample).0);
        let word = |text: &str| {
            let mut words = text.split([',', ';', '\t', '"', '\r', '\n']);
            cut(words.find(|word| !word.is_ascii()).unwrap_or_default().to_owned(), 40)
        };
        if western != other {
            return Err(format!(
                "it is not UTF-8, and its encoding is unclear: --encoding {} reads `{}`, and --encoding windows-1252 reads `{}`",
                likeliest.name(),
                word(&other),
                word(&western)
            ));
        }
        self.note = Some(format!(
            "it is not UTF-8, and was read as windows-1252, as in `{}`; --encoding names another",
            word(&western)
        ));
        self.decoding = Decoding::Legacy(WINDOWS_1252.new_decoder_without_bom_handling().into());
        Ok(())
    }
}

fn refuse_other_formats(start: &[u8]) -> Result<(), String> {
    match start {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Err("it is a spreadsheet's own file, or an archive; save it as CSV".to_owned())
        }
        [0x1f, 0x8b, ..] => {
            Err("it is compressed; pipe it in with `gzip -dc FILE | space import -`".to_owned())
        }
        _ => Ok(()),
    }
}
