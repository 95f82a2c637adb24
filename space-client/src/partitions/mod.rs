//! A client's view of a space that may have partitions: a session with each, and the types' rules.

mod hits;
mod line;
mod race;
mod rules;
mod table;

pub(crate) use hits::Hits;
pub(crate) use race::{Race, all_of};
pub(crate) use rules::Rules;
pub use table::Dial;
pub(crate) use table::Partitions;
