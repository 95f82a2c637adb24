//! When each serial was given out, roughly, so that no entry need carry the time of its writing.

use std::time::Duration;

use space_core::ids::Serial;
use space_core::wire::Span;

use crate::engine::time::Time;

/// Serials that are given out within this share a mark.
const GRAIN: Duration = Duration::from_secs(1);
/// Older marks are merged while they span less than their age divided by this.
const COARSENESS: u64 = 64;
/// Merging leaves room for centuries.
const MARKS: usize = 4096;

/// Each mark is the first serial of a stretch of time, and when that began.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ages(Vec<(Serial, Time)>);

impl Ages {
    #[inline]
    pub fn note(&mut self, serial: Serial, now: Time) {
        if self.0.last().is_none_or(|(first, began)| *first < serial && began.after(GRAIN) <= now) {
            if self.0.len() >= MARKS {
                self.0.dedup_by(|(_, later), (_, earlier)| {
                    later.0 - earlier.0 < (now.0 - later.0) / COARSENESS
                });
            }
            self.0.push((serial, now));
        }
    }

    pub fn age_of(&self, serial: Serial, now: Time) -> Span {
        let mark = self.0.partition_point(|(first, _)| *first <= serial).saturating_sub(1);
        self.0.get(mark).map_or(Span::ZERO, |(_, began)| began.until(now))
    }

    /// When each stretch began, and the first serial after it. Noting these gives the same marks.
    pub fn stretches(&self, next: Serial) -> impl Iterator<Item = (Time, Serial)> {
        let ends = self.0.iter().skip(1).map(|(first, _)| *first).chain([next]);
        self.0.iter().map(|(_, began)| *began).zip(ends)
    }
}
