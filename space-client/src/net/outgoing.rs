//! Encodes the messages of one stream, and hands them to QUIC.

use std::collections::VecDeque;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use quinn::SendStream;
use space_core::wire::{Encoder, Marker, Routed};

use super::link::LinkError;

/// No more is encoded ahead than this, since a server has it for each of its connections.
const AHEAD_BYTES: usize = 32 << 10;
/// An entry of this size is not copied. Replies to many clients can then share it.
const SHARED_BYTES: usize = 16 << 10;

#[derive(Debug)]
pub(super) struct Outgoing {
    stream: SendStream,
    encoder: Encoder,
    /// What comes before the buffer: shared entries, and the bytes between them.
    chunks: VecDeque<Bytes>,
    buffer: Vec<u8>,
    /// How much of the buffer QUIC has taken.
    written: usize,
    pub messages: u64,
}

impl Outgoing {
    pub fn new(stream: SendStream, priority: i32) -> Self {
        // This fails only on a closed stream, which the first write reports.
        let _ = stream.set_priority(priority);
        let (encoder, chunks, buffer) = Default::default();
        Self { stream, encoder, chunks, buffer, written: 0, messages: 0 }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.buffer.len() + self.chunks.iter().map(Bytes::len).sum::<usize>()
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.bytes() < AHEAD_BYTES
    }

    pub fn mark(&mut self, marker: Marker) {
        marker.encode(&mut self.buffer);
    }

    #[inline]
    pub fn encode(&mut self, message: &impl Routed) {
        self.messages += 1;
        let Some(entry) = message.first_entry().filter(|entry| entry.body().len() >= SHARED_BYTES)
        else {
            return self.encoder.encode(message, &mut self.buffer);
        };
        let body = Bytes::from_owner(entry.body().clone());
        if let Some(gap) = self.encoder.encode_around(message, &body, &mut self.buffer) {
            let head = Bytes::copy_from_slice(&self.buffer[std::mem::take(&mut self.written)..gap]);
            self.buffer.drain(..gap);
            self.chunks.extend([head, body]);
        }
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), LinkError>> {
        while !self.chunks.is_empty() {
            let write = self.stream.write_chunks(self.chunks.make_contiguous());
            let written = ready!(pin!(write).poll(context))?;
            self.chunks.drain(..written.chunks);
        }
        // A stream that is never quite drained must not keep all that it has sent.
        if self.written > self.buffer.len() / 2 {
            self.buffer.drain(..std::mem::take(&mut self.written));
        }
        while self.written < self.buffer.len() {
            self.written += ready!(
                Pin::new(&mut self.stream).poll_write(context, &self.buffer[self.written..])
            )?;
        }
        self.written = 0;
        self.buffer.clear();
        self.buffer.shrink_to(2 * AHEAD_BYTES);
        Poll::Ready(Ok(()))
    }
}
