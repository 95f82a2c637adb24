//! What a schedule keeps in the space.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use space_derive::Entry;

/// A schedule's next occurrence. It is delayed until then, and whoever takes it writes the one after.
#[derive(Entry, Clone, Debug, PartialEq)]
#[entry(name = "space.Schedule")]
pub struct ScheduleEntry {
    pub name: String,
    /// A cron expression, or `every` and a number of seconds.
    pub rule: String,
    pub time_zone: String,
    pub next: SystemTime,
}

impl ScheduleEntry {
    pub fn next_since_1970(&self) -> Duration {
        self.next.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}
