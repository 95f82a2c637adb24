//! When entries expire or fall due, shape by shape, so that one type's backlog holds up no other.

use space_core::ids::Serial;

use super::record::{ShapeKey, Slot};
use crate::engine::collections::Schedule;
use crate::engine::cost::spend;
use crate::engine::time::Time;

type Key = (Serial, Slot);

#[derive(Debug, Default)]
pub struct Timetable {
    by_shape: Vec<Schedule<Key>>,
    /// The first of each shape.
    firsts: Schedule<(Key, ShapeKey)>,
}

impl Timetable {
    /// `NEVER` stands for not being listed.
    #[inline]
    pub fn reschedule(&mut self, shape: ShapeKey, key: Key, from: Time, to: Time) {
        if from != to {
            self.change(shape, |schedule| schedule.reschedule(from, to, key));
        }
    }

    fn change(&mut self, shape: ShapeKey, change: impl FnOnce(&mut Schedule<Key>)) {
        spend(3);
        let number = shape.0 as usize;
        self.by_shape.resize_with(self.by_shape.len().max(number + 1), Schedule::default);
        let schedule = &mut self.by_shape[number];
        let before = schedule.first();
        change(schedule);
        if before != schedule.first() {
            before.into_iter().for_each(|(time, key)| self.firsts.remove(time, (key, shape)));
            schedule
                .first()
                .into_iter()
                .for_each(|(time, key)| self.firsts.add(time, (key, shape)));
        }
    }

    #[inline]
    pub fn next(&self) -> Time {
        self.firsts.next()
    }

    /// The shapes that have an entry whose time has come, each with the first such, earliest first.
    pub fn overdue_shapes(&self, now: Time) -> impl Iterator<Item = (Time, Serial, ShapeKey)> {
        self.firsts
            .until(now)
            .map(|(time, ((serial, _), shape))| (time, serial, shape))
            .inspect(|_| spend(1))
    }

    /// Up to `most` entries whose time has come, earliest first. If there are more, each shape gets a share.
    pub fn overdue(&self, now: Time, most: usize) -> Vec<(Time, Key)> {
        let shapes = self.overdue_shapes(now).take(most);
        let mut lines: Vec<_> =
            shapes.map(|(.., shape)| self.by_shape[shape.0 as usize].until(now)).collect();
        let mut overdue = Vec::new();
        while overdue.len() < most && !lines.is_empty() {
            lines.retain_mut(|line| {
                overdue.len() < most && line.next().map(|next| overdue.push(next)).is_some()
            });
        }
        overdue.sort_unstable();
        overdue
    }
}
