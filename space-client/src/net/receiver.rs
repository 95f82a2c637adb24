//! The receiving half of a link. It puts the messages of all streams in an order that keeps the
//! delivery promises: control may overtake, and is never overtaken.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use quinn::{Connection, RecvStream};
use space_core::wire::{Decoder, Frame, Malformed, Marker, Protocol, Routed, StreamKind};
use tokio::task::JoinSet;

use super::link::{BUFFER_BYTES, LinkError, Streams};
use super::side::{Transfers, read_side_stream};
use super::skipped::Skipped;
use super::transport::SIDE_STREAMS;

/// As many as a client may have calls open, by default.
const MAX_SKIPPED: usize = 1_000_000;

/// What a receiver is to read. What it does not is left to QUIC, which then slows the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reading {
    Nothing,
    ControlOnly,
    Everything,
}

#[derive(Debug)]
struct Incoming {
    stream: RecvStream,
    decoder: Decoder,
    buffer: Vec<u8>,
    messages: u64,
}

impl Incoming {
    fn new(stream: RecvStream, max_content: usize) -> Self {
        Self { stream, decoder: Decoder::new(max_content), buffer: Vec::new(), messages: 0 }
    }

    /// True if the buffer has grown.
    fn poll_fill(&mut self, context: &mut Context<'_>, name: &str) -> Result<bool, LinkError> {
        let mut chunks = [const { Bytes::new() }; 32];
        let Poll::Ready(count) = pin!(self.stream.read_chunks(&mut chunks)).poll(context)? else {
            return Ok(false);
        };
        let count = count.ok_or_else(|| Malformed::new(format_args!("the {name} stream ended")))?;
        chunks[..count].iter().for_each(|chunk| self.buffer.extend_from_slice(chunk));
        Ok(true)
    }

    /// Gives `handle` each whole frame with the count of messages so far, while it says to go on.
    #[inline]
    fn decode<M: Routed>(
        &mut self,
        mut handle: impl FnMut(Frame<M>, u64) -> Result<bool, Malformed>,
    ) -> Result<(), Malformed> {
        let mut input = &self.buffer[..];
        while let Some(frame) = self.decoder.decode_frame(&mut input)? {
            self.messages += u64::from(matches!(frame, Frame::Message(_)));
            if !handle(frame, self.messages)? {
                break;
            }
        }
        self.buffer.drain(..self.buffer.len() - input.len());
        if self.buffer.is_empty() {
            self.buffer.shrink_to(BUFFER_BYTES);
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct Receiver<M> {
    connection: Connection,
    max_content: usize,
    transfers: Transfers,
    main: Incoming,
    control: Option<Incoming>,
    /// Set while the main stream waits for this many messages of the control stream.
    waits_for: Option<u64>,
    skipped: Skipped,
    large: JoinSet<Result<Option<(u64, M)>, LinkError>>,
    /// Large messages that overtook some of the main stream, with how much of it precedes them.
    early: Vec<(u64, M)>,
    /// The last message, until the side streams that have arrived before it are read.
    last: Option<M>,
}

impl<M: Routed> Receiver<M> {
    /// Receives messages whose entries and templates take up to `max_content` bytes.
    pub fn new(
        connection: Connection,
        streams: Streams<RecvStream>,
        max_content: usize,
        transfers: Transfers,
    ) -> Self {
        Self {
            connection,
            max_content,
            transfers,
            main: Incoming::new(streams.main, max_content),
            control: streams.control.map(|stream| Incoming::new(stream, 0)),
            waits_for: None,
            skipped: Skipped::default(),
            large: JoinSet::new(),
            early: Vec::new(),
            last: None,
        }
    }

    /// Waits until `messages` is not empty. Dropping this loses nothing.
    pub async fn receive(
        &mut self,
        messages: &mut Vec<M>,
        reading: Reading,
    ) -> Result<(), LinkError> {
        let (connection, protocol) = (
            self.connection.clone(),
            if self.control.is_some() { Protocol::V2 } else { Protocol::V1 },
        );
        let mut next_stream = pin!(connection.accept_uni());
        poll_fn(|context| {
            loop {
                let mut has_moved =
                    reading >= Reading::ControlOnly && self.poll_control(context, messages)?;
                if reading == Reading::Everything {
                    has_moved |= self.poll_main(context, messages)?;
                    // A busy main stream comes back here at once, and would otherwise starve these.
                    has_moved |= self.poll_large(context, messages)?;
                    if self.large.len() + self.early.len() < SIDE_STREAMS as usize
                        && let Poll::Ready(stream) = next_stream.as_mut().poll(context)?
                    {
                        let (transfer, read) = (
                            self.transfers.begin(),
                            read_side_stream(
                                connection.clone(),
                                protocol,
                                stream,
                                self.max_content,
                            ),
                        );
                        self.large.spawn(async move { (read.await, transfer).0 });
                        next_stream.set(connection.accept_uni());
                        has_moved = true;
                    }
                    if !has_moved && self.large.is_empty() {
                        messages.extend(self.last.take());
                    }
                }
                match (messages.is_empty(), has_moved) {
                    (false, _) => return Poll::Ready(Ok(())),
                    (true, false) => return Poll::Pending,
                    (true, true) => {}
                }
            }
        })
        .await
    }

    fn poll_control(
        &mut self,
        context: &mut Context<'_>,
        messages: &mut Vec<M>,
    ) -> Result<bool, LinkError> {
        let Some(control) = &mut self.control else { return Ok(false) };
        if !control.poll_fill(context, "control")? {
            return Ok(false);
        }
        control.decode(|frame: Frame<M>, _| {
            match frame {
                Frame::Message(message) => {
                    message.check_route(StreamKind::Control)?;
                    messages.push(message);
                }
                Frame::Marker(Marker::Skip(_, count)) if count <= self.main.messages => {}
                Frame::Marker(Marker::Skip(..)) if self.skipped.len() >= MAX_SKIPPED => {
                    return Err(Malformed::new("too many calls are skipped that have not come"));
                }
                Frame::Marker(Marker::Skip(call, count)) => self.skipped.insert(call, count),
                Frame::Marker(other) => return Err(Malformed::misplaced(other)),
            }
            Ok(true)
        })?;
        Ok(true)
    }

    fn poll_main(
        &mut self,
        context: &mut Context<'_>,
        messages: &mut Vec<M>,
    ) -> Result<bool, LinkError> {
        let control = self.control.as_ref().map(|control| control.messages);
        let can_go_on = match self.waits_for {
            Some(count) => Some(count) <= control,
            None => self.main.poll_fill(context, "main")?,
        };
        if !can_go_on {
            return Ok(false);
        }
        self.waits_for = None;
        self.main.decode(|frame: Frame<M>, number| {
            match (frame, control) {
                (Frame::Message(message), _) => {
                    control.map(|_| message.check_route(StreamKind::Main)).transpose()?;
                    match self.skipped.drops(&message, number) {
                        true => {}
                        false if message.is_last() && control.is_some() => {
                            self.last = Some(message)
                        }
                        false => messages.push(message),
                    }
                }
                (Frame::Marker(Marker::After(count)), Some(control)) => {
                    self.waits_for = (count > control).then_some(count)
                }
                (Frame::Marker(other), _) => return Err(Malformed::misplaced(other)),
            }
            Ok(self.waits_for.is_none())
        })?;
        Ok(true)
    }

    fn poll_large(
        &mut self,
        context: &mut Context<'_>,
        messages: &mut Vec<M>,
    ) -> Result<bool, LinkError> {
        let before = self.large.len();
        while !self.large.is_empty()
            && let Poll::Ready(Some(read)) = self.large.poll_join_next(context)
        {
            let Some((after, message)) = read.map_err(Malformed::new)?? else { continue };
            self.control.as_ref().map(|_| message.check_route(StreamKind::Side)).transpose()?;
            self.early.push((after, message));
        }
        let due = self.early.extract_if(.., |(after, _)| *after <= self.main.messages);
        messages.extend(due.map(|(_, message)| message));
        Ok(self.large.len() < before)
    }
}
