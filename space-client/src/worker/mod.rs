//! Workers: each job is taken, handled and committed in one transaction.

mod attempt;
mod blocking;
mod failure;
mod job;
mod pool;
mod run;
mod signals;
mod slots;
mod source;
mod watchdog;

pub use attempt::Attempt;
pub use failure::JobError;
pub use run::Worker;
