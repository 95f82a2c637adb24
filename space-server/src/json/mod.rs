//! Entries as JSON, for those who have none of the application's Rust types.
//!
//! It may use the engine's `reports` and `store`, and does no IO.

#[cfg(feature = "cli")]
mod draft;
mod members;
mod render;
mod rules;
mod schema;
#[cfg(test)]
pub mod tests;
mod typing;

#[cfg(feature = "cli")]
pub use draft::{Draft, DraftField, Given};
pub use render::{cut, json_value, tame};
#[cfg(feature = "cli")]
pub use render::{json_fields, json_string};
#[cfg(feature = "cli")]
pub use rules::{Care, MOST_EXACT_INTEGER, Rules, exact_float};
pub use schema::Schema;
#[cfg(feature = "cli")]
pub use schema::nanos_of;
