//! Clusters of real processes, each behind a relay.

mod behaviour;
mod chaos;
pub mod faults;
mod history;
mod impostors;
pub mod load;
pub mod members;
mod membership;
mod troubles;
