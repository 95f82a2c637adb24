//! Schedules: an entry for each occurrence of a cron expression or an interval.

mod rule;
mod run;

pub use rule::Recurrence;
pub use run::Schedule;
