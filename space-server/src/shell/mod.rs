//! Entries as text, for those who have none of the application's Rust types.

mod render;
mod schema;
#[cfg(test)]
mod tests;
mod typing;

pub use render::{cut, json_string, json_value, tame};
pub use schema::Schema;
#[cfg(feature = "cli")]
pub use {render::json_fields, typing::members};
