//! The rules of a space, on a fake clock.

mod availability;
mod bulk;
mod clock;
pub mod commands;
mod deadlocks;
mod delivery;
mod durable;
mod events;
pub mod histories;
mod if_exists;
mod jobs;
mod leases;
mod limits;
mod locks;
mod lookups;
mod managing;
pub mod model;
mod nesting;
mod operating;
mod outcomes;
mod participating;
mod ranges;
mod reservations;
mod restarts;
pub mod rig;
mod scale;
mod spaces;
