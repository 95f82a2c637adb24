//! Everything that a call can fail with.

use std::fmt::{self, Display};

use crate::codec::{CodecError, MAX_DEPTH};
use crate::raw_entry::RawEntry;
use crate::text::printable;
use crate::transaction::TransactionError;

/// Why a call failed.
///
/// Only [`OutcomeUnknown`](Self::OutcomeUnknown) leaves doubt. After [`Unusable`](Self::Unusable)
/// and [`PartlyUnusable`](Self::PartlyUnusable) the call has taken effect, and so has a commit or
/// abort after `TimeoutExpired`. After any other error it has not, though `CrashCount` and `Deadlock`
/// abort their transaction, and `renew_all` and `cancel_all` may have done earlier batches.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No server answered.
    #[error("cannot reach the space at {address}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The hosts and ports that were tried.
        address: String,
        /// What went wrong, and what to check.
        cause: String,
    },

    /// The token is wrong, or does not allow the call.
    #[error("not authorized: {cause}")]
    #[non_exhaustive]
    Unauthorized {
        /// Which of the two it is.
        cause: String,
    },

    /// The server's certificate does not fit the pin, or no trusted authority signed it.
    #[error("the server at {address} is not trusted: {cause}")]
    #[non_exhaustive]
    Untrusted {
        /// The server's host and port.
        address: String,
        /// What is wrong with the certificate.
        cause: String,
    },

    /// The other end does not speak this client's protocol.
    #[error("the server does not speak this client's protocol: {cause}")]
    #[non_exhaustive]
    Protocol {
        /// How that showed.
        cause: String,
    },

    /// An argument cannot be used: a malformed URL or name, or a value that cannot be encoded.
    #[error("{cause}")]
    #[non_exhaustive]
    Invalid {
        /// Which argument, and why.
        cause: String,
    },

    /// The lease has ended.
    #[error("the lease is unknown: it expired or was cancelled, or what it covered is gone")]
    UnknownLease,

    /// An entry was found but does not decode. If it was taken, this holds the only copy.
    #[error("{0}")]
    Unusable(Box<Unusable>),

    /// A `take_many` took entries of which some do not decode. This holds the only copies of all.
    #[error("{0}")]
    PartlyUnusable(Box<PartlyUnusable>),

    /// The transaction does not allow the call.
    #[error(transparent)]
    Transaction(#[from] TransactionError),

    /// The call would pass one of the server's limits.
    #[error(
        "refused by the limit `{name}`, which is {maximum}; use less, or raise it on the server{}",
        if name == "memory_bytes" { ". The space is full until entries are taken or expire" } else { "" }
    )]
    #[non_exhaustive]
    Limit {
        /// The limit's name among the server's settings.
        name: String,
        /// Its value.
        maximum: u64,
    },

    /// Events may have been lost before the next one. The stream goes on.
    #[error(
        "events may have been missed, as the listener fell behind or the server restarted; look in the space to catch up"
    )]
    Missed,

    /// The call was sent, but no answer can be had.
    #[error(
        "the call may or may not have taken effect: a server or participant stayed out of reach or lost its state; check before repeating it"
    )]
    OutcomeUnknown,

    /// The `Space` was closed, or its runtime or in-process server has stopped.
    #[error(
        "the connection to the space is closed; connect again. A `Space` ends with `close`, with its in-process server, and with the tokio runtime that made it, such as that of an earlier #[tokio::test]"
    )]
    Closed,
}

/// Constructors for the other crates of this project.
#[doc(hidden)]
impl Error {
    pub fn unreachable(address: impl Display, cause: impl Display) -> Self {
        Self::Unreachable { address: safe(address), cause: safe(cause) }
    }

    pub fn unauthorized(cause: impl Display) -> Self {
        Self::Unauthorized { cause: safe(cause) }
    }

    pub fn untrusted(address: impl Display, cause: impl Display) -> Self {
        Self::Untrusted { address: safe(address), cause: safe(cause) }
    }

    pub fn protocol(cause: impl Display) -> Self {
        Self::Protocol { cause: safe(cause) }
    }

    pub fn invalid(cause: impl Display) -> Self {
        Self::Invalid { cause: safe(cause) }
    }

    pub fn limit(name: &str, maximum: usize) -> Self {
        Self::Limit { name: printable(name), maximum: maximum as u64 }
    }

    pub fn in_field(name: &str, cause: CodecError) -> Self {
        match cause {
            CodecError::TooDeep => Self::limit("value_depth", MAX_DEPTH),
            CodecError::Other(cause) | CodecError::UnknownVariant(cause) => Self::invalid(
                format_args!("the field `{name}` cannot be stored or matched: {cause}"),
            ),
        }
    }
}

fn safe(text: impl Display) -> String {
    printable(&text.to_string())
}

/// An entry that does not decode as the type that was asked for.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Unusable {
    /// The whole entry, which can be written back as it is.
    pub entry: RawEntry,
    /// Each field that failed.
    pub fields: Vec<BadField>,
}

/// A field that does not decode.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BadField {
    /// The name that it is stored under.
    pub name: String,
    /// Why it failed.
    pub cause: String,
    has_unknown_variant: bool,
}

impl BadField {
    #[cold]
    pub(crate) fn new(name: &str, cause: &CodecError) -> Self {
        let has_unknown_variant = matches!(cause, CodecError::UnknownVariant(_));
        Self { name: name.into(), cause: cause.to_string(), has_unknown_variant }
    }
}

impl Unusable {
    /// Whether a field names a variant that its enum lacks, so that a newer program may be able to decode it.
    #[doc(hidden)]
    pub fn __has_unknown_variant(&self) -> bool {
        self.fields.iter().any(|field| field.has_unknown_variant)
    }
}

impl Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an entry of type `{}` does not decode", self.entry.type_name())?;
        for BadField { name, cause, .. } in &self.fields {
            write!(f, "; field `{}`: {cause}", printable(name))?;
        }
        f.write_str("; this error holds the raw entry")
    }
}

/// All the entries of a `take_many` in which some do not decode.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PartlyUnusable {
    pub(crate) good: Vec<RawEntry>,
    /// Each entry that does not decode.
    pub bad: Vec<Unusable>,
}

impl PartlyUnusable {
    #[doc(hidden)]
    pub fn new(good: Vec<RawEntry>, bad: Vec<Unusable>) -> Self {
        Self { good, bad }
    }
}

impl Display for PartlyUnusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (bad, all) = (self.bad.len(), self.bad.len() + self.good.len());
        write!(
            f,
            "{bad} of the {all} entries that were taken do not decode, and this error holds all {all}"
        )?;
        self.bad.first().map_or(Ok(()), |first| write!(f, "; the first: {first}"))
    }
}
