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
//!
//! | Default feature | Adds |
//! |---|---|
//! | `cluster` | Serving the data folder of a cluster's member |
//! | `dashboard` | `ServerBuilder::http` |
//! | `cli` | The `space` binary, which needs both |

// Without the command, some of what it needs of the engine goes unused.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

#[cfg(feature = "dashboard")]
mod admin;
mod builder;
#[cfg(feature = "cli")]
mod cli;
mod clock;
#[cfg(feature = "cluster")]
mod cluster;
mod desk;
mod engine;
mod error;
mod hub;
mod journal;
mod limits;
mod local;
mod net;
mod opening;
mod peers;
mod port;
mod runner;
#[cfg(test)]
mod seeds;
mod server;
#[cfg(feature = "dashboard")]
mod shell;
mod spin;
mod visitor;

pub use builder::ServerBuilder;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main as __main;
pub use engine::Stats;
pub use error::{Damage, ServerError};
pub use limits::Limits;
pub use server::Server;
