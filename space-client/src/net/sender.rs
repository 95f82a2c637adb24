//! The sending half of a link. It never makes its caller wait, so control passes whatever is queued.

use std::collections::VecDeque;
use std::task::Context;

use quinn::{Connection, SendStream};
use space_core::ids::RequestId;
use space_core::wire::{MESSAGE_OVERHEAD, Marker, Protocol, Routed, Settles, StreamKind};

use super::link::{LinkError, Streams};
use super::outgoing::Outgoing;
use super::side::{SideSender, Transfers};
use super::skipped::Skipped;

/// About how many bytes have yet to be handed to QUIC, or on side streams, to arrive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unsent {
    pub control: usize,
    pub main: usize,
    pub side: usize,
}

#[derive(Debug)]
pub struct Sender<M> {
    main: Outgoing,
    control: Option<Outgoing>,
    side: SideSender,
    /// The count in the main stream's last `After`.
    follows: u64,
    /// What waits for room on the main stream.
    queue: VecDeque<M>,
    queued_bytes: usize,
    /// How many messages have left the queue.
    dequeued: u64,
    /// Calls whose messages in the queue are not to be sent.
    abandoned: Skipped,
    /// The last message, until all before it have gone.
    last: Option<M>,
}

impl<M: Routed> Sender<M> {
    pub fn new(connection: Connection, streams: Streams<SendStream>, transfers: Transfers) -> Self {
        // With a control stream, the main one can take turns with the side streams, and starves none.
        let (protocol, priority) =
            if streams.control.is_some() { (Protocol::V2, 0) } else { (Protocol::V1, 1) };
        Self {
            main: Outgoing::new(streams.main, priority),
            control: streams.control.map(|stream| Outgoing::new(stream, 1)),
            side: SideSender::new(connection, protocol, transfers),
            follows: 0,
            queue: VecDeque::new(),
            queued_bytes: 0,
            dequeued: 0,
            abandoned: Skipped::default(),
            last: None,
        }
    }

    pub fn unsent(&self) -> Unsent {
        Unsent {
            control: self.control.as_ref().map_or(0, Outgoing::bytes),
            main: self.main.bytes() + self.queued_bytes,
            side: self.side.bytes(),
        }
    }

    /// Queues the messages, and leaves the list empty. `poll_flush` must follow.
    pub fn push_all(&mut self, messages: &mut Vec<M>) {
        // Most are encoded where they lie. Moving one would cost as much again.
        let is_left = |message: &mut M| !self.encode_at_once(message);
        let Some(first_left) = messages.iter_mut().position(is_left) else {
            return messages.clear();
        };
        let mut rest = messages.drain(first_left..);
        rest.next().into_iter().for_each(|first| self.keep(first));
        rest.for_each(|message| self.push(message));
        messages.clear();
    }

    /// The same, for one.
    pub fn push(&mut self, message: M) {
        if !self.encode_at_once(&message) {
            self.keep(message);
        }
    }

    /// The same for an acknowledgement, but on the main stream if nothing waits here. Two streams cost more than one.
    pub fn push_on_main(&mut self, message: M) {
        if !self.queue.is_empty() || self.main.bytes() > 0 || !self.side.is_idle() {
            return self.push(message);
        }
        self.encode_on_main(&message);
    }

    /// If this gives false, the message must be passed to `keep`.
    #[inline]
    fn encode_at_once(&mut self, message: &M) -> bool {
        match message.settles() {
            Settles::Nothing => {}
            Settles::Answered(first, last) => self.side.stop(first, last),
            Settles::Abandoned(call) => self.abandon(call, message.follows_control()),
        }
        let is_next = self.queue.is_empty() && self.main.has_room();
        match (message.route(), &mut self.control) {
            (StreamKind::Control, Some(control)) => control.encode(message),
            (StreamKind::Side, _) => return false,
            _ if is_next && !message.is_last() => self.encode_on_main(message),
            _ => return false,
        }
        true
    }

    fn keep(&mut self, message: M) {
        if message.is_last() {
            self.last = Some(message);
        } else if self.queue.is_empty() && self.main.has_room() {
            self.send(message);
        } else {
            self.queued_bytes += message.entry_bytes() + MESSAGE_OVERHEAD;
            self.queue.push_back(message);
        }
    }

    /// A reply that comes too late is ignored. A call that did would be run, unless it is skipped.
    fn abandon(&mut self, call: RequestId, must_skip: bool) {
        self.side.stop(call, call);
        // A peer can abandon any number of calls, but dropping their replies only saves sending them.
        if !self.queue.is_empty() && (must_skip || self.abandoned.len() < self.queue.len()) {
            self.abandoned.insert(call, self.dequeued + self.queue.len() as u64);
        }
        if let Some(control) = self.control.as_mut().filter(|_| must_skip) {
            control.mark(Marker::Skip(call, self.main.messages));
        }
    }

    fn send(&mut self, message: M) {
        match message.route() {
            StreamKind::Side => self.side.start(message, self.main.messages),
            _ => self.encode_on_main(&message),
        }
    }

    #[inline]
    fn encode_on_main(&mut self, message: &M) {
        if let Some(control) = &self.control
            && control.messages > self.follows
            && message.follows_control()
        {
            self.follows = control.messages;
            self.main.mark(Marker::After(self.follows));
        }
        self.main.encode(message);
    }

    /// Hands QUIC all that it will take. The context is woken when there is more to do.
    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Result<(), LinkError> {
        if let Some(control) = &mut self.control {
            _ = control.poll_flush(context)?;
        }
        while self.main.poll_flush(context)?.is_ready() && !self.queue.is_empty() {
            while self.main.has_room()
                && let Some(message) = self.queue.pop_front()
            {
                self.queued_bytes -= message.entry_bytes() + MESSAGE_OVERHEAD;
                self.dequeued += 1;
                if !self.abandoned.drops(&message, self.dequeued) {
                    self.send(message);
                }
            }
        }
        if self.queue.is_empty() {
            self.queue.shrink_to(1024);
        }
        self.side.poll_ended(context);
        if self.queue.is_empty()
            && self.side.is_idle()
            && let Some(last) = self.last.take()
        {
            self.encode_on_main(&last);
            _ = self.main.poll_flush(context)?;
        }
        Ok(())
    }
}
