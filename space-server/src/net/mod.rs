//! QUIC: clients' connections, which it hands to the `runtime`, and this server's calls on its peers.

mod announced;
mod certificate;
mod connection;
mod endpoint;
mod exchange;
mod peers;
mod renewal;

#[cfg(any(test, feature = "fuzz"))]
pub use announced::Announced;
pub use certificate::{Certificate, CertificateFiles};
#[cfg(feature = "cluster")]
pub use connection::GREETING;
pub use connection::OtherProtocols;
#[cfg(feature = "cli")]
pub use endpoint::ADMIN_ALPN;
#[cfg(feature = "cluster")]
pub use endpoint::MEMBER_ALPNS;
pub use endpoint::QuicListener;
pub use peers::carry_queries;
pub use renewal::{KnownBy, ShownCertificate};
