//! What a program that embeds a server holds of it.
//!
//! It may use everything but `cli`.

mod handle;
mod instance;
mod partitions;
pub mod tokens;

pub use handle::Server;
