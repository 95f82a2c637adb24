//! Why a server does not start, or stops.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

/// Why a server could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    /// A setting cannot be used.
    #[error("{0}")]
    Config(String),

    /// The address cannot be listened on.
    #[error("cannot listen on UDP {address}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },

    /// A file cannot be read, written or understood.
    #[error("cannot use {}: {cause}", path.display())]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong, and what to do about it.
        cause: String,
    },

    /// The data folder is damaged, so the server does not start on it.
    #[error("{0}; {advice}", advice = .0.advice())]
    Damaged(Damage),

    /// The server has stopped, or is a member of a cluster and does not lead.
    #[error("this server is not serving the space: it has stopped, or another member leads")]
    NotServing,

    /// The system refused a thread or a runtime, or the server has a bug.
    #[error("the server failed: {0}")]
    Internal(String),
}

impl ServerError {
    pub(crate) fn file(path: impl Into<PathBuf>, cause: impl ToString) -> Self {
        Self::File { path: path.into(), cause: cause.to_string() }
    }

    pub(crate) fn internal(cause: impl ToString) -> Self {
        Self::Internal(cause.to_string())
    }
}

/// A place in a data folder that does not hold what was written there.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} is damaged at offset {offset}: {cause}", path.display())]
#[non_exhaustive]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// Where the damaged header or record begins, in bytes.
    pub offset: u64,
    /// What is wrong with it.
    pub cause: String,
    pub(crate) is_in_member: bool,
}

impl Damage {
    pub(crate) fn advice(&self) -> &'static str {
        match self.is_in_member {
            true => {
                "replace this member, with `space cluster remove` and `space cluster add`: the others have all that it had"
            }
            false => "make a new folder from a copy, or from what is left, with `space salvage`",
        }
    }
}
