//! Clusters of real processes, each behind a relay.

mod behaviour;
mod chaos;
mod history;
mod members;
mod membership;
