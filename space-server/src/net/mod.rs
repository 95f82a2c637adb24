//! QUIC, the server's identity, and authentication.

mod connection;
mod endpoint;
mod identity;

pub use endpoint::Listener;
pub use identity::{Certificate, Secrets, new_token, read_text};
