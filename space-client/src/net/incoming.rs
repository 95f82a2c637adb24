//! Reads one stream from QUIC, and decodes its frames.

use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use quinn::{ReadError, RecvStream};
use space_core::wire::{Decoder, Frame, Malformed, Routed};

use super::intake::{Allowance, Claim};
use super::link::LinkError;
use crate::wake_flag::WakeFlag;

/// An idle stream's buffer is cut back to this size.
const BUFFER_BYTES: usize = 256 << 10;

const FEW_CHUNKS: usize = 3;

#[derive(Debug)]
pub(super) struct Incoming {
    stream: RecvStream,
    readable: WakeFlag,
    is_busy: bool,
    decoder: Decoder,
    buffer: Vec<u8>,
    /// For a frame that is larger than the buffer mostly is.
    claim: Claim,
    pub messages: u64,
}

impl Incoming {
    pub fn new(stream: RecvStream, max_content: usize, allowance: &Allowance) -> Self {
        Self {
            stream,
            readable: WakeFlag::default(),
            is_busy: false,
            decoder: Decoder::new(max_content),
            buffer: Vec::new(),
            claim: Claim::new(allowance),
            messages: 0,
        }
    }

    /// True if the buffer has grown.
    pub fn poll_fill(&mut self, context: &mut Context<'_>, name: &str) -> Result<bool, LinkError> {
        let Self { stream, readable, buffer, is_busy, .. } = self;
        // Setting up for many chunks costs as much as reading a small message does.
        let read = if *is_busy { poll_chunks::<32> } else { poll_chunks::<FEW_CHUNKS> };
        let Poll::Ready(count) = readable.poll(context, |context| read(stream, context, buffer))?
        else {
            return Ok(false);
        };
        *is_busy = count.ok_or_else(|| Malformed::new(format_args!("the {name} stream ended")))?
            >= FEW_CHUNKS;
        Ok(true)
    }

    /// Appends the whole messages. After each frame it calls `handle`, with the count of messages so
    /// far, for as long as that says to go on.
    #[inline]
    pub fn decode<M: Routed>(
        &mut self,
        messages: &mut Vec<M>,
        mut handle: impl FnMut(Frame, &mut Vec<M>, u64) -> Result<bool, Malformed>,
    ) -> Result<(), Malformed> {
        let mut input = &self.buffer[..];
        while let Some(frame) = self.decoder.decode_onto(&mut input, messages)? {
            self.messages += u64::from(matches!(frame, Frame::Message(())));
            if !handle(frame, messages, self.messages)? {
                break;
            }
        }
        self.buffer.drain(..self.buffer.len() - input.len());
        if self.buffer.is_empty() {
            self.buffer.shrink_to(BUFFER_BYTES);
        }
        match self.claim.resize(self.buffer.len().saturating_sub(2 * BUFFER_BYTES)) {
            true => Ok(()),
            false => Err(Malformed::new(
                "the server's `memory_bytes` leave no room now for so large a call",
            )),
        }
    }
}

/// Gives how many it has added to the buffer, or `None` at the stream's end.
fn poll_chunks<const MOST: usize>(
    stream: &mut RecvStream,
    context: &mut Context<'_>,
    buffer: &mut Vec<u8>,
) -> Poll<Result<Option<usize>, ReadError>> {
    let mut chunks = [const { Bytes::new() }; MOST];
    let count = ready!(pin!(stream.read_chunks(&mut chunks)).poll(context))?;
    chunks[..count.unwrap_or(0)].iter().for_each(|chunk| buffer.extend_from_slice(chunk));
    Poll::Ready(Ok(count))
}
