//! Workers: each job is taken, handled and committed in one transaction.

mod attempt;
mod run;

pub use attempt::JobError;
pub use run::Worker;
