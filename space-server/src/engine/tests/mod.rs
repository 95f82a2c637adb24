//! The rules of a space, on a fake clock.

mod deadlocks;
mod delivery;
mod events;
pub mod histories;
mod if_exists;
mod leases;
mod limits;
mod locks;
mod lookups;
pub mod model;
mod nesting;
mod outcomes;
mod restarts;
pub mod rig;
mod scale;
