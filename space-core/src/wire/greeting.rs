//! How a connection begins, and why one is closed.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::frame::{Kind, LENGTH_BYTES, Malformed, append, parse, split, write};
use super::limits::MAX_HELLO_BYTES;
use super::span::Span;
use crate::error::Error;
use crate::ids::ClientId;

/// The protocol's name and version in the TLS handshake.
pub const ALPN: &[u8] = b"space/1";

const MAX_TOKEN_BYTES: usize = 256;

/// Why a connection was closed, as its QUIC application error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseCode {
    /// The closing side has no more use for the connection.
    Done = 0,
    /// The peer broke the protocol.
    Malformed = 1,
    /// The token is wrong.
    Unauthorized = 2,
    /// The server has too many clients. The reason is the limit, in decimal.
    Full = 3,
    /// The server does not know the client that asked to resume.
    Forgotten = 4,
    /// The server is stopping.
    Stopping = 5,
    /// The server is a member of a cluster, and does not lead. The reason lists the members, with commas.
    NotLeader = 6,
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

impl Hello {
    /// The greeting as a frame.
    pub fn encode(&self) -> Vec<u8> {
        let mut frame = Vec::new();
        write(&mut frame, Kind::Message, |out| append(self, out));
        frame
    }

    /// Decodes a greeting that fills `input`, or gives `None` if more is to come.
    pub fn decode(mut input: &[u8]) -> Result<Option<Self>, Malformed> {
        match (split(&mut input, MAX_HELLO_BYTES - LENGTH_BYTES)?, input) {
            (None, _) => Ok(None),
            (Some((Kind::Message, content)), []) => parse(content).map(Some),
            _ => Err(Malformed::new("a client must send a Hello, then wait for the Welcome")),
        }
    }
}

/// Checks that a token can stand in a URL.
pub fn check_token(token: &str) -> Result<(), Error> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-._~".contains(c);
    if token.is_empty() || token.len() > MAX_TOKEN_BYTES || !token.chars().all(allowed) {
        return Err(Error::invalid(format_args!(
            "a token has 1 to {MAX_TOKEN_BYTES} letters, digits, or any of -._~"
        )));
    }
    Ok(())
}
