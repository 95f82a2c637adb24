//! The space itself. It has one owner, and no locks, IO, clock or async.
//!
//! Inputs are the `handle_*` methods of `Engine`, which are told the time. Outputs are its `poll_*`
//! methods. Each folder uses only those before it: `collections`, `store`, `clients`, `waiting`,
//! `events`, `transactions`, `persistence`, `reports`, `operations`.

pub mod clients;
mod collections;
mod cost;
pub mod ending;
pub mod events;
pub mod ids;
mod operations;
pub mod persistence;
pub mod reports;
pub mod shares;
pub mod store;
#[cfg(test)]
pub mod tests;
pub mod time;
pub mod transactions;
pub mod waiting;

#[cfg(any(test, feature = "fuzz"))]
pub use cost::Pace;
pub use ids::ClientKey;
#[cfg(test)]
pub use operations::Note;
pub use operations::{CheckedEntries, Engine};
pub use time::Time;
