//! Turns the messages of one stream into frames, and back.

use serde::{Deserialize, Serialize};

use super::dictionary::{ReceivedNames, SentNames};
use super::frame::{Kind, Malformed, append, parse, split, write, write_around};
use crate::ids::RequestId;

/// Something that travels in frames, with its entries and templates in their wire forms.
pub trait Message: Sized {
    /// The wire form.
    type Wire<'a>: Serialize + Deserialize<'a>;

    /// Converts to the wire form, defining what is new.
    fn to_wire(&self, names: &mut SentNames) -> Self::Wire<'_>;

    /// Converts from the wire form.
    fn from_wire(wire: Self::Wire<'_>, names: &ReceivedNames) -> Result<Self, Malformed>;

    /// Appends what serde would make of the wire form. False if it has given up, after any part of that.
    fn write_by_shortcut(&self, _names: &mut SentNames, _out: &mut Vec<u8>) -> bool {
        false
    }

    /// Appends the message that this is the content of. False for all but the commonest.
    fn read_by_shortcut(_content: &[u8], _names: &ReceivedNames, _out: &mut Vec<Self>) -> bool {
        false
    }

    /// The size of the entries that it carries.
    fn entry_bytes(&self) -> usize;
}

/// Relates the two streams of `space/2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Marker {
    /// On the main stream: what follows waits for this many messages of the control stream.
    After(u64),
    /// On the control stream: among this many messages of the main stream, drop those of this call.
    Skip(RequestId, u64),
}

impl Marker {
    pub fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::After(count) => write(out, Kind::After, |out| append(&count, out)),
            Self::Skip(call, count) => write(out, Kind::Skip, |out| append(&(call, count), out)),
        }
    }
}

/// A frame that is no definition.
#[derive(Debug)]
pub enum Frame<M = ()> {
    Message(M),
    Marker(Marker),
}

/// Writes the frames of one stream.
#[derive(Debug, Default)]
pub struct Encoder {
    names: SentNames,
}

impl Encoder {
    /// Appends a message, after any definitions that it needs.
    #[inline]
    pub fn encode(&mut self, message: &impl Message, out: &mut Vec<u8>) {
        self.names.forget_if_full(out);
        let start = out.len();
        write(out, Kind::Message, |out| {
            let content = out.len();
            if !message.write_by_shortcut(&mut self.names, out) {
                out.truncate(content);
                append(&message.to_wire(&mut self.names), out);
            }
        });
        self.names.insert_definitions(out, start);
    }

    /// The same, but leaves out `body`, which one of its entries has. Gives where in `out` that belongs.
    pub fn encode_around(
        &mut self,
        message: &impl Message,
        body: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<usize> {
        let wire = message.to_wire(&mut self.names);
        self.names.insert_definitions(out, out.len());
        write_around(out, &wire, body)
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
        match self.next_frame(input)? {
            Some(Frame::Message(content)) => read_by_serde(content, &self.names).map(Some),
            Some(Frame::Marker(marker)) => Err(Malformed::misplaced(marker)),
            None => Ok(None),
        }
    }

    /// The same, on a stream that may have markers. A message is appended to `messages`.
    #[inline]
    pub fn decode_onto<M: Message>(
        &mut self,
        input: &mut &[u8],
        messages: &mut Vec<M>,
    ) -> Result<Option<Frame>, Malformed> {
        Ok(match self.next_frame(input)? {
            Some(Frame::Message(content)) => {
                if !M::read_by_shortcut(content, &self.names, messages) {
                    messages.push(read_by_serde(content, &self.names)?);
                }
                Some(Frame::Message(()))
            }
            Some(Frame::Marker(marker)) => Some(Frame::Marker(marker)),
            None => None,
        })
    }

    #[inline]
    fn next_frame<'a>(
        &mut self,
        input: &mut &'a [u8],
    ) -> Result<Option<Frame<&'a [u8]>>, Malformed> {
        while let Some((kind, content)) = split(input, self.max_frame)? {
            let marker = |marker| Ok(Some(Frame::Marker(marker)));
            match kind {
                Kind::Message => return Ok(Some(Frame::Message(content))),
                Kind::After => return marker(Marker::After(parse(content)?)),
                Kind::Skip => {
                    return parse(content)
                        .and_then(|(call, count)| marker(Marker::Skip(call, count)));
                }
                Kind::Shape => self.names.define_shape(content)?,
                Kind::Selector => self.names.define_selector(content)?,
                Kind::Forget => self.names = ReceivedNames::default(),
            }
        }
        Ok(None)
    }
}

#[inline(never)]
fn read_by_serde<M: Message>(content: &[u8], names: &ReceivedNames) -> Result<M, Malformed> {
    M::from_wire(parse(content)?, names)
}

impl Malformed {
    pub fn misplaced(marker: Marker) -> Self {
        Self::new(format_args!("the frame {marker:?} does not belong on this stream"))
    }
}
