//! Clusters of real processes, each behind a relay.

mod behaviour;
mod chaos;
mod history;
pub mod load;
pub mod members;
mod membership;
