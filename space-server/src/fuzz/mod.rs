//! Feeds arbitrary bytes to all that we parse ourselves. `cargo fuzz` calls these, and so does a seeded test.
//!
//! It may use everything but `cli`. A target panics where the product has, or has broken a promise.

mod engine;
mod folder;
mod input;
mod members;
mod streams;
#[cfg(test)]
mod tests;
mod values;

pub use engine::calls;
pub use folder::folder;
pub use members::members;
pub use streams::streams;
pub use values::{certificate, codec, import, replies, url};
