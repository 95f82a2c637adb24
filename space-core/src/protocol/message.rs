//! The messages. `E` and `T` are entries and templates, in memory or in their wire forms.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{MAX_BATCH, at_most};
use crate::condition::EncodedTemplate;
use crate::ids::{ClientId, Epoch, LeaseId, RequestId, SpaceId};
use crate::participation::{CrashCount, Demand, MAX_PARTICIPANTS, ParticipantName};
use crate::{
    Error, InDoubt, RawEntry, TransactionError, TransactionId, TransactionState, Verdict, Vote,
};

/// A length of time in nanoseconds. Anything past about 584 years is for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Option<u64>", into = "Option<u64>")]
pub struct Span(pub u64);

impl Span {
    /// No time at all.
    pub const ZERO: Self = Self(0);
    /// No end.
    pub const FOREVER: Self = Self(u64::MAX);

    /// What is left of this span after `spent`.
    pub fn less(self, spent: Duration) -> Self {
        Duration::from(self).saturating_sub(spent).into()
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        duration.as_nanos().try_into().map_or(Self::FOREVER, Self)
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        Option::from(span).map_or(Self::MAX, Self::from_nanos)
    }
}

impl From<Option<u64>> for Span {
    fn from(nanos: Option<u64>) -> Self {
        nanos.map_or(Self::FOREVER, Self)
    }
}

impl From<Span> for Option<u64> {
    fn from(span: Span) -> Self {
        (span != Span::FOREVER).then_some(span.0)
    }
}

/// The first frame from a client.
#[derive(Clone, Serialize, Deserialize)]
pub struct Hello {
    /// The secret from the URL.
    pub token: String,
    /// Who is calling.
    pub client: ClientId,
    /// Whether this client has been welcomed before, and so may resend calls.
    pub resume: bool,
    /// How long the client keeps resending after it loses a connection.
    pub retry_window: Span,
}

impl fmt::Debug for Hello {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hello").field("client", &self.client).finish_non_exhaustive()
    }
}

/// The server's answer to a [`Hello`].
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
        if op.entry().is_some_and(|entry| entry.body().len() > self.entry_bytes) {
            return Err(Failure::limit("entry_bytes", self.entry_bytes));
        }
        if op.template().is_some_and(|template| template.size() > self.template_bytes) {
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
}

/// An operation. `under` is the transaction to do it under.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's line covers its fields")]
pub enum Op<E = RawEntry, T = EncodedTemplate> {
    /// Adds an entry. Gives `Written`.
    Write { entry: E, lease: Span, under: Option<TransactionId> },
    /// Reads or takes the earliest match. Gives `Entry` or `Nothing`.
    Lookup {
        template: T,
        action: Action,
        if_exists: bool,
        timeout: Span,
        under: Option<TransactionId>,
    },
    /// Replaces the earliest match, waiting only for locks. Gives `Updated` or `Nothing`.
    Update { template: T, entry: E, lease: Span, timeout: Span, under: Option<TransactionId> },
    /// Counts what a read could see. Gives `Count`.
    Count { template: T, under: Option<TransactionId> },
    /// Registers for events. Gives `Registered`.
    Notify { template: T, lease: Span, under: Option<TransactionId> },
    /// Confirms the events before the sequence number `from`, and waits for more. Gives `Events`.
    NextEvents { registration: LeaseId, from: u64 },
    /// Makes each lease end `duration` from now; zero cancels it. Gives `Renewed`.
    Renew {
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        leases: Vec<LeaseId>,
        duration: Span,
    },
    /// Begins a transaction, which aborts if this client says goodbye. Gives `Begun`.
    Begin { lease: Span, under: Option<TransactionId> },
    /// Commits, and waits up to `wait` for the participants to hear of it. Gives `Done`.
    Commit { transaction: TransactionId, wait: Option<Span> },
    /// Aborts, and waits up to `wait` for the participants to hear of it. Gives `Done`.
    Abort { transaction: TransactionId, wait: Option<Span> },
    /// Asks where a transaction stands. Gives `State`.
    State { transaction: TransactionId },
    /// Enrols all of these participants or none: one that joins, or all of a child's. Gives `Done`.
    Join {
        transaction: TransactionId,
        #[serde(deserialize_with = "at_most::<MAX_PARTICIPANTS, _, _>")]
        participants: Vec<(ParticipantName, CrashCount)>,
    },
    /// Waits for what this manager asks of a participant. Gives `Demands`.
    Attend { participant: ParticipantName },
    /// Answers a demand. Gives `Done`.
    Answer { participant: ParticipantName, demand: Demand, vote: Vote },
    /// Lists the oldest transactions in doubt. Gives `InDoubt`.
    InDoubt,
    /// Ends a transaction in doubt. Gives `Done`.
    Force { transaction: TransactionId, verdict: Verdict },
    /// Asks for ids of top-level transactions that begin on first use. Gives `Reserved` or `Nothing`.
    Reserve { lease: Span },
}

/// What a lookup does with the entry that it finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Reads it, with a shared lock if under a transaction.
    Read,
    /// Removes it.
    Take,
    /// Reads it and locks out other readers.
    ReadExclusive,
    /// Reads the last committed state, without a lock.
    ReadCommitted,
    /// Reads uncommitted writes too, without a lock.
    ReadDirty,
}

impl Op {
    /// Whether the call travels beside the main stream, where later messages can overtake it.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.entry().is_some_and(|entry| entry.body().len() > super::LARGE_BYTES)
    }
}

impl<E, T> Op<E, T> {
    /// The entry that the operation writes.
    pub fn entry(&self) -> Option<&E> {
        match self {
            Self::Write { entry, .. } | Self::Update { entry, .. } => Some(entry),
            _ => None,
        }
    }

    /// The template that the operation matches.
    pub fn template(&self) -> Option<&T> {
        match self {
            Self::Lookup { template, .. }
            | Self::Update { template, .. }
            | Self::Count { template, .. }
            | Self::Notify { template, .. } => Some(template),
            _ => None,
        }
    }

    /// The transaction that the operation is done under, or is about.
    pub fn transaction(&self) -> Option<&TransactionId> {
        match self {
            Self::Commit { transaction, .. }
            | Self::Abort { transaction, .. }
            | Self::State { transaction }
            | Self::Join { transaction, .. } => Some(transaction),
            _ => self.under(),
        }
    }

    /// The transaction that the operation is done under.
    pub fn under(&self) -> Option<&TransactionId> {
        match self {
            Self::Write { under, .. }
            | Self::Lookup { under, .. }
            | Self::Update { under, .. }
            | Self::Count { under, .. }
            | Self::Notify { under, .. }
            | Self::Begin { under, .. } => under.as_ref(),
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
    Events(u64, Vec<E>),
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
            Failure::UnknownLease => Self::UnknownLease,
            Failure::Transaction(error) => Self::Transaction(error),
            Failure::Closed => Self::Closed,
            Failure::OutcomeUnknown => Self::OutcomeUnknown,
            Failure::Unreachable(cause) => Self::unreachable("the transaction's manager", cause),
        }
    }
}
