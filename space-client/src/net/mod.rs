//! The client's QUIC, and the parts of it that the server shares.

pub mod dial;
pub mod driver;
pub mod link;
mod search;
mod socket;
pub mod tls;
pub mod transport;
