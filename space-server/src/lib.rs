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

mod builder;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cluster")]
mod cluster;
mod engine;
mod error;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
#[cfg(feature = "dashboard")]
mod http;
#[cfg(feature = "cli")]
mod import;
mod journal;
#[cfg(feature = "dashboard")]
mod json;
mod limits;
mod net;
mod runtime;
#[cfg(test)]
mod seeds;
mod server;
mod startup;

pub use builder::ServerBuilder;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main as __main;
pub use engine::reports::Stats;
pub use error::{Damage, ServerError};
pub use limits::Limits;
pub use server::Server;
pub use server::tokens::NamedToken;

#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod __fuzz {
    pub use crate::fuzz::*;
}
