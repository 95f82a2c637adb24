//! How a connection begins, and why one is closed.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::frame::{Kind, LENGTH_BYTES, Malformed, append, parse, parse_front, split, write};
use super::limits::MAX_HELLO_BYTES;
use super::span::Span;
use crate::error::Error;
use crate::ids::ClientId;
use crate::transaction_key::KeySeed;

const MAX_TOKEN_BYTES: usize = 256;
const MAX_CLIENT_NAME_BYTES: usize = 128;

/// A version of the clients' protocol. Servers speak all of them, for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// All but large messages share one stream.
    V1,
    /// Adds a stream for control, and grows through `Features`.
    V2,
}

impl Protocol {
    /// The preferred one first.
    pub const ALL: [Self; 2] = [Self::V2, Self::V1];

    /// Its name in the TLS handshake.
    pub fn alpn(self) -> &'static [u8] {
        match self {
            Self::V1 => b"space/1",
            Self::V2 => b"space/2",
        }
    }

    pub fn from_alpn(name: &[u8]) -> Option<Self> {
        let of_a_kind = ServerKind::from_alpn(name).map(|_| Self::V2);
        of_a_kind.or((name == Self::V1.alpn()).then_some(Self::V1))
    }
}

/// What a server that speaks `space/2` is. It says so by its choice of a name for that protocol, so
/// a client knows before it has shown its token or asked to resume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerKind {
    /// A member of a cluster.
    Member,
    /// A sole server on a backup or a salvage of a cluster, whose key it has.
    CopyOfCluster,
    /// Any other, and any server to a client that does not ask.
    Sole,
}

impl ServerKind {
    pub const ALL: [Self; 3] = [Self::Member, Self::CopyOfCluster, Self::Sole];

    pub fn alpn(self) -> &'static [u8] {
        match self {
            Self::Member => b"space/2-member",
            Self::CopyOfCluster => b"space/2-copy",
            Self::Sole => Protocol::V2.alpn(),
        }
    }

    pub fn from_alpn(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.alpn() == name)
    }
}

/// The additions to `space/2` that one side knows, a bit each. Neither side sends what the other
/// does not know, so that calls and options can be added without a third protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(u64);

impl Features {
    pub const NONE: Self = Self(0);
    /// `CallOption::KeptAlive`.
    pub const KEPT_ALIVE: Self = Self(1);
    /// `CallOption::LackedRoom`.
    pub const LACKED_ROOM: Self = Self(2);
    /// A server that works sends datagrams to a client that is active or waits for it.
    pub const PULSE: Self = Self(4);
    /// Conditional writes, lookups with several templates, removals, ranges of times, and their options.
    pub const CONDITIONS: Self = Self(8);
    /// `Census`, `Attest` and `CallOption::FixedLease`.
    pub const CENSUS: Self = Self(16);
    /// Templates with an order or groups, `Now`, and `CallOption::Worker` and `Snooze`.
    pub const JOBS: Self = Self(32);
    /// Named tokens, the keys of transactions, `HasNamedTokens`, `Failure::Forbidden` and `Topic::Limits`.
    pub const TOKENS: Self = Self(64);
    /// `Rule`, `Partitions`, `Failure::Moved`, `CallOption::Part` and `Bell`, and what partitions ask of each other.
    pub const PARTITIONS: Self = Self(128);
    /// `CallOption::Few` and `Onward`, which save round trips.
    pub const AHEAD: Self = Self(256);
    /// All that this release knows.
    pub const KNOWN: Self = Self(2 * Self::AHEAD.0 - 1);
    /// Not a feature: the server is a partition, and `Partitions` follows its `Welcome`.
    pub const IS_PARTITION: Self = Self(1 << 32);

    pub fn of_server(is_partition: bool) -> Self {
        Self(Self::KNOWN.0 | if is_partition { Self::IS_PARTITION.0 } else { 0 })
    }

    #[inline]
    pub fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// What follows the `Hello` in its frame, in `space/2`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Introduction {
    pub knows: Features,
    /// What operators see the client as.
    pub name: Option<String>,
    pub key_seed: Option<KeySeed>,
}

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
    /// In `space/2`, a line feed and the cause in words may follow.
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

impl Hello {
    /// The greeting as a frame. `space/1` has no introduction.
    pub fn encode(&self, introduction: Option<&Introduction>) -> Vec<u8> {
        let mut frame = Vec::new();
        write(&mut frame, Kind::Message, |out| {
            append(self, out);
            introduction.inspect(|introduction| append(introduction, out));
        });
        frame
    }

    /// Decodes a greeting that fills `input`, or gives `None` if more is to come.
    pub fn decode(
        mut input: &[u8],
        protocol: Protocol,
    ) -> Result<Option<(Self, Introduction)>, Malformed> {
        let content = match (split(&mut input, MAX_HELLO_BYTES - LENGTH_BYTES)?, input) {
            (None, _) => return Ok(None),
            (Some((Kind::Message, content)), []) => content,
            _ => {
                return Err(Malformed::new(
                    "a client must send a Hello, then wait for the Welcome",
                ));
            }
        };
        if protocol == Protocol::V1 {
            return Ok(Some((parse(content)?, Introduction::default())));
        }
        // A newer client may say more, which is ignored.
        let ((hello, introduction), _): ((Self, Introduction), _) = parse_front(content)?;
        introduction.name.as_deref().map(check_client_name).transpose().map_err(Malformed::new)?;
        Ok(Some((hello, introduction)))
    }
}

/// Checks that a client's name fits its greeting, and a line of a table.
pub fn check_client_name(name: &str) -> Result<(), Error> {
    if name.is_empty() || name.len() > MAX_CLIENT_NAME_BYTES || name.contains(char::is_control) {
        return Err(Error::invalid(format_args!(
            "a client's name has 1 to {MAX_CLIENT_NAME_BYTES} bytes, and no control characters"
        )));
    }
    Ok(())
}
