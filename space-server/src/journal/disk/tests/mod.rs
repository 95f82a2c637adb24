//! The journal on a simulated disk.

mod crashes;
mod damage;
pub mod simulated;
mod workload;
