//! The journal on a simulated disk.

mod crashes;
mod damage;
mod simulated;
mod workload;
