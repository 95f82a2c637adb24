//! The receiving half of a link. It puts the messages of all streams in an order that keeps the
//! delivery promises: control may overtake, and is never overtaken.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use quinn::{Connection, ConnectionError, RecvStream};
use space_core::ids::RequestId;
use space_core::wire::{Frame, MAX_OUTSTANDING, Malformed, Marker, Protocol, Routed, StreamKind};
use tokio::task::JoinSet;

use super::incoming::Incoming;
use super::intake::{Allowance, Arrival, Claim};
use super::link::{LinkError, Streams};
use super::side::{Large, Transfers, read_side_stream};
use super::skipped::Skipped;
use super::transport::SIDE_STREAMS;
use crate::wake_flag::WakeFlag;

/// What a receiver is to read. What it does not is left to QUIC, which then slows the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reading {
    Nothing,
    ControlOnly,
    Everything,
}

/// The wait for the peer's next side stream, which outlasts each `receive` since it is dear to begin.
struct NextStream {
    accept: Pin<Box<dyn Future<Output = Result<RecvStream, ConnectionError>> + Send + Sync>>,
    opened: WakeFlag,
}

impl NextStream {
    fn on(connection: Connection) -> Self {
        let accept = Box::pin(async move { connection.accept_uni().await });
        Self { accept, opened: WakeFlag::default() }
    }

    fn poll(&mut self, context: &Context<'_>) -> Poll<Result<RecvStream, ConnectionError>> {
        self.opened.poll(context, |context| self.accept.as_mut().poll(context))
    }
}

impl std::fmt::Debug for NextStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("NextStream").finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub struct Receiver<M> {
    connection: Connection,
    next_stream: NextStream,
    max_content: usize,
    transfers: Transfers,
    main: Incoming,
    control: Option<Incoming>,
    /// Set while the main stream waits for this many messages of the control stream.
    waits_for: Option<u64>,
    skipped: Skipped,
    large: JoinSet<Result<Option<Large<M>>, LinkError>>,
    /// Large messages that overtook some of the main stream.
    early: Vec<Large<M>>,
    allowance: Allowance,
    /// Of the large messages that were given out last, which the caller may still hold.
    claims: Vec<Claim>,
    refused: Vec<RequestId>,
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
        allowance: Allowance,
    ) -> Self {
        Self {
            next_stream: NextStream::on(connection.clone()),
            connection,
            max_content,
            transfers,
            main: Incoming::new(streams.main, max_content, &allowance),
            control: streams.control.map(|stream| Incoming::new(stream, 0, &allowance)),
            waits_for: None,
            skipped: Skipped::default(),
            large: JoinSet::new(),
            early: Vec::new(),
            allowance,
            claims: Vec::new(),
            refused: Vec::new(),
            last: None,
        }
    }

    /// The large calls that there was no room for. They follow the messages that have been received.
    pub fn take_refused(&mut self) -> Vec<RequestId> {
        std::mem::take(&mut self.refused)
    }

    /// Waits until `messages` is not empty, or a call has been refused. Dropping this loses nothing.
    pub async fn receive(
        &mut self,
        messages: &mut Vec<M>,
        reading: Reading,
    ) -> Result<(), LinkError> {
        if reading == Reading::Everything {
            self.claims.clear();
        }
        poll_fn(|context| {
            loop {
                let mut has_moved =
                    reading >= Reading::ControlOnly && self.poll_control(context, messages)?;
                if reading == Reading::Everything {
                    has_moved |= self.poll_main(context, messages)?;
                    // A busy main stream comes back here at once, and would otherwise starve these.
                    has_moved |= self.poll_large(context, messages)?;
                }
                // What is left to QUIC would not be counted, so these are read even while calls must wait.
                has_moved |= self.poll_next_stream(context)?;
                if reading == Reading::Everything && !has_moved && self.large.is_empty() {
                    messages.extend(self.last.take());
                }
                match (
                    messages.is_empty()
                        && (self.refused.is_empty() || reading < Reading::Everything),
                    has_moved,
                ) {
                    (false, _) => return Poll::Ready(Ok(())),
                    (true, false) => return Poll::Pending,
                    (true, true) => {}
                }
            }
        })
        .await
    }

    fn poll_next_stream(&mut self, context: &Context<'_>) -> Result<bool, LinkError> {
        if self.large.len() + self.early.len() >= SIDE_STREAMS as usize {
            return Ok(false);
        }
        let Poll::Ready(stream) = self.next_stream.poll(context) else { return Ok(false) };
        self.next_stream = NextStream::on(self.connection.clone());
        let protocol = if self.control.is_some() { Protocol::V2 } else { Protocol::V1 };
        let (connection, arrival) = (self.connection.clone(), Arrival::new(&self.allowance));
        let read = read_side_stream(connection, protocol, stream?, self.max_content, arrival);
        let transfer = self.transfers.begin();
        self.large.spawn(async move { (read.await, transfer).0 });
        Ok(true)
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
        control.decode(messages, |frame, messages, _| {
            match frame {
                Frame::Message(()) => {
                    messages[messages.len() - 1].check_route(StreamKind::Control)?
                }
                Frame::Marker(Marker::Skip(_, count)) if count <= self.main.messages => {}
                Frame::Marker(Marker::Skip(..)) if self.skipped.len() >= MAX_OUTSTANDING => {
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
        self.main.decode(messages, |frame, messages, number| {
            match (frame, control) {
                (Frame::Message(()), _) => {
                    let message = &messages[messages.len() - 1];
                    control.map(|_| message.check_route(StreamKind::Main)).transpose()?;
                    if self.skipped.drops(message, number) {
                        messages.pop();
                    } else if message.is_last() && control.is_some() {
                        self.last = messages.pop();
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
            let Some(large) = read.map_err(Malformed::new)?? else { continue };
            if let (Ok((message, _)), Some(_)) = (&large.message, &self.control) {
                message.check_route(StreamKind::Side)?;
            }
            self.early.push(large);
        }
        for large in self.early.extract_if(.., |large| large.after <= self.main.messages) {
            match large.message {
                Ok((message, claim)) => {
                    messages.push(message);
                    self.claims.push(claim);
                }
                Err(call) => self.refused.push(call),
            }
        }
        Ok(self.large.len() < before)
    }
}
