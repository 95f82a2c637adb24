//! QUIC, the server's identity, and authentication.

mod connection;
mod endpoint;
mod identity;

pub use connection::GREETING;
pub use endpoint::{ADMIN_ALPN, Listener, MEMBER_ALPN};
pub use identity::{Certificate, Secrets, new_token, read_text};
