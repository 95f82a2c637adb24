//! The server of space, JavaSpaces for Rust.
//!
//! Run it as the `space` binary, or embed it:
//!
//! ```
//! use space_client::Space;
//! use space_server::Server;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let server = Server::builder().start().await?;
//! let over_quic = Space::connect(server.url()).await?;
//! let in_process = server.space();
//! assert_eq!(over_quic.id(), in_process.id());
//! server.shutdown().await?;
//! # Ok(())
//! # }
//! ```

mod builder;
mod clock;
mod engine;
mod error;
mod hub;
mod journal;
mod limits;
mod local;
mod net;
mod peers;
mod port;
mod runner;
#[cfg(test)]
mod seeds;
mod server;
mod spin;

pub use builder::ServerBuilder;
pub use engine::Stats;
pub use error::{Damage, ServerError};
pub use journal::disk::{Findings, check, salvage};
pub use limits::Limits;
pub use server::Server;
