//! Turns the messages of one stream into frames, and back.

use serde::{Deserialize, Serialize};

use super::dictionary::{ReceivedNames, SentNames};
use super::frame::{Kind, Malformed, append, parse, split, write};

/// Something that travels in frames, with its entries and templates in their wire forms.
pub trait Message: Sized {
    /// The wire form.
    type Wire<'a>: Serialize + Deserialize<'a>;

    /// Converts to the wire form, defining what is new.
    fn to_wire(&self, names: &mut SentNames) -> Self::Wire<'_>;

    /// Converts from the wire form.
    fn from_wire(wire: Self::Wire<'_>, names: &ReceivedNames) -> Result<Self, Malformed>;

    /// The size of the entries that it carries.
    fn entry_bytes(&self) -> usize;
}

/// Writes the frames of one stream.
#[derive(Debug, Default)]
pub struct Encoder {
    names: SentNames,
}

impl Encoder {
    /// Appends a message, after any definitions that it needs.
    pub fn encode(&mut self, message: &impl Message, out: &mut Vec<u8>) {
        self.names.forget_if_full(out);
        let wire = message.to_wire(&mut self.names);
        self.names.flush_definitions(out);
        write(out, Kind::Message, |out| append(&wire, out));
    }
}

/// Reads the frames of one stream.
#[derive(Debug)]
pub struct Decoder {
    names: ReceivedNames,
    max_frame: usize,
}

impl Decoder {
    /// A decoder for messages whose entries and templates take up to `max_content` bytes.
    pub fn new(max_content: usize) -> Self {
        // The largest definition fits in this margin, and so does the rest of any message.
        Self { names: ReceivedNames::default(), max_frame: max_content.saturating_add(4 << 20) }
    }

    /// The longest frame that is accepted.
    pub fn max_frame(&self) -> usize {
        self.max_frame
    }

    /// Consumes frames from the front of `input`, up to and including the next message.
    ///
    /// Gives `None` when no whole frame is left.
    pub fn decode<M: Message>(&mut self, input: &mut &[u8]) -> Result<Option<M>, Malformed> {
        while let Some((kind, content)) = split(input, self.max_frame)? {
            match kind {
                Kind::Message => return M::from_wire(parse(content)?, &self.names).map(Some),
                Kind::Shape => self.names.define_shape(content)?,
                Kind::Selector => self.names.define_selector(content)?,
                Kind::Forget => self.names = ReceivedNames::default(),
            }
        }
        Ok(None)
    }
}
