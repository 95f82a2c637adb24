//! The messages. `E` and `T` are entries and templates, in memory or in their wire forms.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::greeting::Features;
use super::limits::{MAX_BATCH, MAX_OPTIONS};
use super::op::Op;
use super::operator::{Row, Secret};
use super::option::CallOption;
use super::participation::Demand;
use super::span::Span;
use crate::condition::EncodedTemplate;
use crate::decision::InDoubt;
use crate::error::Error;
use crate::ids::{Epoch, LeaseId, RequestId, Serial};
use crate::lists::at_most;
use crate::raw_entry::RawEntry;
use crate::removal::Removal;
use crate::routing::{PartitionIndex, PartitionMap, Rule};
use crate::shape::Name;
use crate::space_id::SpaceId;
use crate::transaction::{TransactionError, TransactionId, TransactionState};

/// The server's answer to a `Hello`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Welcome {
    /// Which space this is.
    pub space: SpaceId,
    /// Which run of its server this is.
    pub epoch: Epoch,
    /// The largest entry that the server accepts.
    pub entry_bytes: usize,
    /// The largest template that the server accepts.
    pub template_bytes: usize,
}

impl Welcome {
    /// Refuses a call whose entry or template is too large to be worth sending.
    #[inline]
    pub fn check_sizes(&self, op: &Op) -> Result<(), Failure> {
        if op.entries().any(|entry| entry.body().len() > self.entry_bytes) {
            return Err(Failure::limit("entry_bytes", self.entry_bytes));
        }
        let template_bytes = match op.templates() {
            [] => return Ok(()),
            [only] => only.size(),
            many if many.len() > MAX_BATCH => {
                return Err(Failure::Invalid(format!(
                    "a call can have at most {MAX_BATCH} templates"
                )));
            }
            many => many.iter().map(|one| one.size() + one.selector.encoded().len()).sum(),
        };
        if template_bytes > self.template_bytes {
            return Err(Failure::limit("template_bytes", self.template_bytes));
        }
        Ok(())
    }
}

/// What a client sends once it has been welcomed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ClientMessage<E = RawEntry, T = EncodedTemplate> {
    /// Asks for an operation. The server answers with one `Reply`.
    Call(RequestId, Op<E, T>),
    /// The calls from the first id to the second have returned, and will not be sent again.
    Acknowledge(RequestId, RequestId),
    /// Nobody wants this call's result: stop waiting, or give back what it took or began.
    Abandon(RequestId),
    /// Accepts an `Offer`.
    Claim(RequestId),
    /// The client is alive and still waits.
    Ping,
    /// The client is leaving for good.
    Goodbye,
    /// This call is large, and follows. Unless it is still expected when it comes, it is dropped.
    Expect(RequestId),
    /// A `Call` with options. It is boxed, since a larger enum slows every message.
    CallWith(
        RequestId,
        #[serde(deserialize_with = "at_most::<MAX_OPTIONS, _, _>")] Vec<CallOption>,
        Box<Op<E, T>>,
    ),
}

impl ClientMessage {
    /// Its id and operation, if it is a call.
    #[inline]
    pub fn as_call(&self) -> Option<(RequestId, &Op)> {
        match self {
            Self::Call(id, op) => Some((*id, op)),
            Self::CallWith(id, _, op) => Some((*id, op)),
            _ => None,
        }
    }
}

/// What a server sends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ServerMessage<E = RawEntry> {
    /// The first message on a connection.
    Welcome(Welcome),
    /// The result of a call.
    Reply(RequestId, Reply<E>),
    /// An entry is set aside for this blocked take, for about a second.
    Offer(RequestId),
    /// A commit waits for this take: abandon it unless it has returned.
    Recall(RequestId),
    /// Confirms an `Abandon`.
    Abandoned(RequestId),
    /// Confirms a `Goodbye`.
    Farewell,
    /// The addresses of all the members of the cluster, now.
    Members(Vec<String>),
    /// What the server knows. In `space/2` it comes before the `Welcome`.
    Knows(Features),
    /// A test is about to skip time, and asks which leases must outlast that. `Attest` answers.
    Census(u64),
    /// Ids of transactions that are passed on should have their keys from now on.
    HasNamedTokens,
    /// The map of the space, and which partition this is.
    Partitions(Arc<PartitionMap>, PartitionIndex),
}

/// A lease as it was granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// Its id.
    pub id: LeaseId,
    /// Its length.
    pub duration: Span,
}

/// The result of a call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
// As for `Op`.
#[repr(u64)]
pub enum Reply<E = RawEntry> {
    /// The call had no effect.
    Failed(Failure),
    /// It succeeded, and there is nothing more to say.
    Done,
    /// No entry could be had in time.
    Nothing,
    /// The entry that was read or taken.
    Entry(E),
    /// The new entry's lease.
    Written(Grant),
    /// The replaced entry, and the new one's lease.
    Updated(E, Grant),
    /// The number of matches.
    Count(u64),
    /// The registration's lease.
    Registered(Grant),
    /// The sequence number of the first of these entries. If it is past `from`, events were missed.
    Events(u64, Vec<(E, Change)>),
    /// For each lease its new length, or nothing if it is unknown.
    Renewed(Vec<Option<Span>>),
    /// The new transaction, and the length of its lease.
    Begun(TransactionId, Span),
    /// Where the transaction stands.
    State(TransactionState),
    /// What a participant is to do.
    Demands(Vec<Demand>),
    /// The transactions in doubt, oldest first.
    InDoubt(Vec<InDoubt>),
    /// The first of a run of reserved ids, and the lease that each will get.
    Reserved(Grant),
    /// The new entries' leases, in their order.
    AllWritten(Vec<Grant>),
    /// The entries that were taken. There is at least one.
    Entries(Vec<E>),
    /// Some of a match set, and where to go on if there may be more.
    Page(Vec<E>, Option<Serial>),
    /// How many entries went, and what to pass as `before` if there may be more.
    Removed(u64, Option<Serial>),
    /// A report, in the field encoding.
    Report(Vec<u8>),
    /// A view, how many entries it has at most, and for a backup what it needs beside them.
    Viewing(LeaseId, u64, Secret<Vec<u8>>),
    /// Some of a scan, and where to go on if there may be more.
    Rows(Vec<Row<E>>, Option<Serial>),
    /// The job that was taken, the id of its lease, and which attempt this is.
    Job(E, LeaseId, u32),
    /// A time of day, counted from 1970, and the longest lease that the server grants.
    Time(Span, Span),
    /// A type, and how it is spread, unless that is still open.
    Rule(Name, Option<Rule>),
    /// A bell has rung. Of two partitions, the one with the lesser has the match that comes first.
    Rank([u64; 2]),
    /// Where a page begins, and then what `Page` has.
    PageFrom(Serial, Vec<E>, Option<Serial>),
}

/// What an event says of its entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// It can be read now, and could not be before.
    Visible,
    /// It could be read before, and can now be taken too.
    Takeable,
    /// It is gone for good.
    Removed(Removal),
}

impl Reply {
    /// The bytes of all its entries' values.
    #[inline]
    pub fn entry_bytes(&self) -> usize {
        let bytes = |entry: &RawEntry| entry.body().len();
        match self {
            Self::Entry(entry) | Self::Updated(entry, _) | Self::Job(entry, ..) => bytes(entry),
            Self::Entries(entries) | Self::Page(entries, _) | Self::PageFrom(_, entries, _) => {
                entries.iter().map(bytes).sum()
            }
            Self::Rows(rows, _) => rows.iter().map(|row| bytes(&row.saved.entry)).sum(),
            Self::Events(_, events) => events.iter().map(|(entry, _)| bytes(entry)).sum(),
            _ => 0,
        }
    }
}

/// Why the server refused a call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Failure {
    /// The call makes no sense, for this reason.
    Invalid(String),
    /// The limit of this name and value would be passed.
    Limit(String, usize),
    /// The token is read-only.
    ReadOnly,
    /// The registration is gone.
    UnknownLease,
    /// The transaction does not allow the call.
    Transaction(TransactionError),
    /// The call was still waiting when its client or the server left.
    Closed,
    /// The outcome lies with another space or a participant, and cannot be learnt.
    OutcomeUnknown,
    /// The transaction's manager cannot be asked, for this reason.
    Unreachable(String),
    /// A named token does not allow the call, for this reason.
    Forbidden(String),
    /// The call was routed by another map than this server's, which has this generation.
    Moved(u64),
}

impl Failure {
    /// A refusal by the limit of this name.
    pub fn limit(name: &str, maximum: usize) -> Self {
        Self::Limit(name.to_owned(), maximum)
    }
}

impl From<TransactionError> for Failure {
    fn from(error: TransactionError) -> Self {
        Self::Transaction(error)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Invalid(cause) => Self::invalid(cause),
            Failure::Limit(name, maximum) => Self::limit(&name, maximum),
            Failure::ReadOnly => {
                Self::unauthorized("the token is read-only; this call needs the full token")
            }
            Failure::Forbidden(cause) => Self::unauthorized(cause),
            Failure::Moved(_) => Self::unreachable(
                "the partition",
                "what the call is about is not all there; the space may have been split anew",
            ),
            Failure::UnknownLease => Self::UnknownLease,
            Failure::Transaction(error) => Self::Transaction(error),
            Failure::Closed => Self::Closed,
            Failure::OutcomeUnknown => Self::OutcomeUnknown,
            Failure::Unreachable(cause) => Self::unreachable("the transaction's manager", cause),
        }
    }
}
