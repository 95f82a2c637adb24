//! Turns settings into a running server. It may use every folder but `cli`.

#[cfg(feature = "cluster")]
mod member;
mod parts;
mod sole;
mod thread;

pub use thread::{Running, run_server};
