//! The rules of a space, on a fake clock.

mod deadlocks;
mod delivery;
mod events;
mod histories;
mod if_exists;
mod leases;
mod limits;
mod locks;
mod lookups;
mod model;
mod nesting;
mod outcomes;
mod rig;
mod scale;
