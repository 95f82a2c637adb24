//! Reads the entries of a file of JSON or CSV, however it was saved.
//!
//! It may use `json`, and knows nothing of the server that they go to.

mod entries;
mod json_file;
mod objects;
mod record;
mod settings;
mod spool;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod text;

pub use entries::Import;
pub use json_file::JsonFile;
pub use record::NEVER;
pub use settings::Settings;
