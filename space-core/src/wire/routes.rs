//! Which stream each message travels on, and what it may overtake.

use super::frame::Malformed;
use super::limits::LARGE_BYTES;
use super::message::{ClientMessage, Grant, Reply, ServerMessage};
use super::op::Op;
use super::span::Span;
use super::stream::Message;
use crate::ids::RequestId;
use crate::raw_entry::RawEntry;

/// An entry of this size holds control up for no longer than a few packets do.
const TINY_BYTES: usize = 4 << 10;

/// The kinds of stream, by what they carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamKind {
    /// What a deadline hangs on. It is small, and overtakes all else. In `space/1` it shares `Main`.
    Control,
    Main,
    /// A stream of its own, for one large message.
    Side,
}

/// What a message says of calls, whose other messages then need not be sent.
#[derive(Clone, Copy, Debug)]
pub enum Settles {
    Nothing,
    /// These have been answered, so a resend of one that is under way is of no use.
    Answered(RequestId, RequestId),
    Abandoned(RequestId),
}

/// A message between a client and a server.
pub trait Routed: Message + Send + 'static {
    fn route(&self) -> StreamKind;

    /// The call that it is a part of, or the reply to.
    fn call_id(&self) -> Option<RequestId>;

    fn settles(&self) -> Settles;

    /// The first entry that it carries. A message of more than 1 MiB mostly has no other.
    fn first_entry(&self) -> Option<&RawEntry>;

    /// Whether the control messages that were sent before it must be handled before it.
    fn follows_control(&self) -> bool;

    /// Whether it ends the exchange, and so must not overtake a side stream.
    fn is_last(&self) -> bool;

    /// Refuses a message that has come on a stream which `space/2` does not allow for it.
    #[inline]
    fn check_route(&self, came_on: StreamKind) -> Result<(), Malformed> {
        let fault = match (self.route(), came_on) {
            (StreamKind::Side, StreamKind::Main | StreamKind::Control) => {
                "more than 128 KiB of entries, so it needs a side stream"
            }
            (StreamKind::Main | StreamKind::Control, StreamKind::Side) => {
                "at most 128 KiB of entries, so it must not have a side stream"
            }
            (StreamKind::Main, StreamKind::Control) => "no place on the control stream",
            _ => return Ok(()),
        };
        let subject = self.call_id().map_or("a message".to_owned(), |id| format!("call {}", id.0));
        Err(Malformed::new(format_args!("{subject} has {fault}")))
    }
}

#[inline]
fn route_of(op: &Op) -> StreamKind {
    match op {
        Op::Renew { .. }
        | Op::Abort { .. }
        | Op::State { .. }
        | Op::Join { .. }
        | Op::Attend { .. }
        | Op::Answer { .. } => StreamKind::Control,
        _ if op.is_large() => StreamKind::Side,
        _ => StreamKind::Main,
    }
}

impl Routed for ClientMessage {
    fn first_entry(&self) -> Option<&RawEntry> {
        self.as_call()?.1.entries().next()
    }

    #[inline]
    fn route(&self) -> StreamKind {
        match self {
            Self::Acknowledge(..) | Self::Abandon(_) | Self::Claim(_) | Self::Ping => {
                StreamKind::Control
            }
            Self::Expect(_) | Self::Goodbye => StreamKind::Main,
            Self::Call(_, op) => route_of(op),
            Self::CallWith(_, _, op) => route_of(op),
        }
    }

    fn call_id(&self) -> Option<RequestId> {
        match self {
            Self::Call(id, _) | Self::CallWith(id, ..) | Self::Expect(id) => Some(*id),
            _ => None,
        }
    }

    #[inline]
    fn settles(&self) -> Settles {
        match *self {
            Self::Acknowledge(first, last) => Settles::Answered(first, last),
            Self::Abandon(id) => Settles::Abandoned(id),
            _ => Settles::Nothing,
        }
    }

    fn is_last(&self) -> bool {
        matches!(self, Self::Goodbye)
    }

    /// An entry that is given back must be there for the client's later calls.
    fn follows_control(&self) -> bool {
        true
    }
}

impl Routed for ServerMessage {
    fn first_entry(&self) -> Option<&RawEntry> {
        match self {
            Self::Reply(
                _,
                Reply::Entry(entry) | Reply::Updated(entry, _) | Reply::Job(entry, ..),
            ) => Some(entry),
            Self::Reply(
                _,
                Reply::Entries(entries) | Reply::Page(entries, _) | Reply::PageFrom(_, entries, _),
            ) => entries.first(),
            Self::Reply(_, Reply::Rows(rows, _)) => Some(&rows.first()?.saved.entry),
            Self::Reply(_, Reply::Events(_, events)) => Some(&events.first()?.0),
            _ => None,
        }
    }

    #[inline]
    fn route(&self) -> StreamKind {
        // A lease runs from its grant, and cannot be renewed until the client has heard of it.
        let ends = |grant: &Grant| grant.duration != Span::FOREVER;
        match self {
            Self::Farewell => StreamKind::Main,
            Self::Reply(_, reply) => match reply {
                Reply::Failed(_)
                | Reply::Done
                | Reply::Renewed(_)
                | Reply::Begun(..)
                | Reply::Reserved(_)
                | Reply::Registered(_)
                | Reply::State(_)
                | Reply::Demands(_) => StreamKind::Control,
                Reply::Written(grant) if ends(grant) => StreamKind::Control,
                Reply::AllWritten(grants) if grants.iter().any(ends) => StreamKind::Control,
                Reply::Updated(_, grant) if ends(grant) && reply.entry_bytes() <= TINY_BYTES => {
                    StreamKind::Control
                }
                _ if reply.entry_bytes() > LARGE_BYTES => StreamKind::Side,
                _ => StreamKind::Main,
            },
            _ => StreamKind::Control,
        }
    }

    fn call_id(&self) -> Option<RequestId> {
        if let Self::Reply(id, _) = self { Some(*id) } else { None }
    }

    #[inline]
    fn settles(&self) -> Settles {
        if let Self::Abandoned(id) = self { Settles::Abandoned(*id) } else { Settles::Nothing }
    }

    fn follows_control(&self) -> bool {
        self.is_last()
    }

    fn is_last(&self) -> bool {
        matches!(self, Self::Farewell)
    }

    /// A client takes any message from any stream, so that servers can route them better.
    fn check_route(&self, _: StreamKind) -> Result<(), Malformed> {
        Ok(())
    }
}
