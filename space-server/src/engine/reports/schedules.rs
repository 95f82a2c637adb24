//! The schedules that clients have set up.

use serde::{Deserialize, Serialize};
use space_core::Entry;
use space_core::schedule_entry::ScheduleEntry;
use space_core::text::printable;

use super::reporter::Reporter;
use crate::engine::cost::spend;

/// The most that are reported.
const SCHEDULES: usize = 1000;
/// No client writes a larger one.
const SCHEDULE_BYTES: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScheduleReport {
    pub name: String,
    pub rule: String,
    pub time_zone: String,
    /// Counted from 1970. If it has passed, no process runs the schedule.
    pub next_seconds: f64,
    pub is_due: bool,
}

impl Reporter<'_> {
    /// By name.
    pub(super) fn schedules(&self) -> Vec<ScheduleReport> {
        let report = |slot| {
            spend(16);
            let record = self.store.record(slot);
            let is_committed = record.locks().is_none_or(|locks| locks.writer.is_none());
            let entry = (is_committed && record.value_bytes() <= SCHEDULE_BYTES)
                .then(|| self.store.entry(slot))?;
            let schedule = ScheduleEntry::from_raw(&entry).ok()?;
            let [name, rule, time_zone] =
                [&schedule.name, &schedule.rule, &schedule.time_zone].map(|text| printable(text));
            let next_seconds = schedule.next_since_1970().as_secs_f64();
            Some(ScheduleReport {
                name,
                rule,
                time_zone,
                next_seconds,
                is_due: record.due().is_none(),
            })
        };
        let mut all: Vec<_> =
            self.store.of_type(ScheduleEntry::NAME).take(SCHEDULES).filter_map(report).collect();
        all.sort_by(|one, other| one.name.cmp(&other.name));
        all.dedup_by(|one, other| one.name == other.name);
        all
    }
}
