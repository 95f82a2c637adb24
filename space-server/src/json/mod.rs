//! Entries as JSON, for those who have none of the application's Rust types.
//!
//! It may use the engine's `reports` and `store`, and does no IO.

mod render;
mod schema;
#[cfg(test)]
pub mod tests;
mod typing;

pub use render::{cut, json_value, tame};
#[cfg(feature = "cli")]
pub use render::{json_fields, json_string};
pub use schema::Schema;
#[cfg(feature = "cli")]
pub use schema::nanos_of;
