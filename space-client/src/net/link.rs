//! What the two halves of a link share. A link carries messages over one QUIC connection.

use quinn::{Connection, ConnectionError, ReadError, WriteError};
use space_core::wire::{CloseCode, Malformed};

use super::congestion::lift_window;

/// Why a link carries no more messages.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The connection is gone.
    #[error(transparent)]
    Lost(#[from] ConnectionError),
    /// The peer broke the protocol.
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

impl From<ReadError> for LinkError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::ConnectionLost(lost) => lost.into(),
            other => Malformed::new(other).into(),
        }
    }
}

impl From<WriteError> for LinkError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::ConnectionLost(lost) => lost.into(),
            other => Malformed::new(other).into(),
        }
    }
}

/// Closes a connection at once, with what has not been sent.
pub fn close(connection: &Connection, code: CloseCode, reason: &str) {
    lift_window(connection);
    connection.close((code as u32).into(), reason.as_bytes());
}

/// The protocol's name that the handshake has settled on.
pub fn alpn(connection: &Connection) -> Option<Vec<u8>> {
    connection.handshake_data()?.downcast::<quinn::crypto::rustls::HandshakeData>().ok()?.protocol
}

/// One direction of a link's streams. `space/1` has no control stream.
#[derive(Debug)]
pub struct Streams<S> {
    pub main: S,
    pub control: Option<S>,
}
