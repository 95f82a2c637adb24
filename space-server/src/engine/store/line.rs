//! Entries in the order of their writing.
//!
//! Most join at the back and leave at the front, which here needs no search, unlike in a B-tree.

use std::collections::{VecDeque, vec_deque};

use space_core::__private::Serial;

use super::Slot;

const RUN: usize = 64;

#[derive(Debug, Default)]
pub struct Line {
    /// Only a sole run can be empty.
    runs: VecDeque<Run>,
    len: usize,
}

#[derive(Debug)]
struct Run {
    /// Nothing in the runs before it is as late.
    start: Serial,
    entries: VecDeque<(Serial, Slot)>,
}

impl Run {
    fn search(&self, serial: Serial) -> Result<usize, usize> {
        match (self.entries.front(), self.entries.back()) {
            (Some((first, _)), _) if *first == serial => Ok(0),
            (_, Some((last, _))) if *last < serial => Err(self.entries.len()),
            _ => self.entries.binary_search_by_key(&serial, |(serial, _)| *serial),
        }
    }
}

impl Line {
    pub fn len(&self) -> usize {
        self.len
    }

    fn run_for(&self, serial: Serial) -> usize {
        match (self.runs.get(1), self.runs.back()) {
            (Some(second), Some(last)) if second.start <= serial => match last.start <= serial {
                true => self.runs.len() - 1,
                false => self.runs.partition_point(|run| run.start <= serial) - 1,
            },
            _ => 0,
        }
    }

    pub fn get(&self, serial: Serial) -> Option<Slot> {
        let run = self.runs.get(self.run_for(serial))?;
        Some(run.entries[run.search(serial).ok()?].1)
    }

    /// Doing so twice changes nothing.
    pub fn insert(&mut self, serial: Serial, slot: Slot) {
        if self.runs.is_empty() {
            self.runs.reserve_exact(1);
            self.runs.push_back(Run { start: Serial::MIN, entries: VecDeque::new() });
        }
        let number = self.run_for(serial);
        let is_last = number + 1 == self.runs.len();
        let run = &mut self.runs[number];
        let Err(position) = run.search(serial) else { return };
        self.len += 1;
        if run.entries.len() < RUN {
            return run.entries.insert(position, (serial, slot));
        }
        // At the back, a new run leaves the old one full. Elsewhere halves keep runs from being tiny.
        let later = if position == RUN && is_last {
            VecDeque::from([(serial, slot)])
        } else {
            let mut later = run.entries.split_off(RUN / 2);
            match position.checked_sub(RUN / 2) {
                Some(position) => {
                    run.entries.shrink_to_fit();
                    later.insert(position, (serial, slot));
                }
                None => run.entries.insert(position, (serial, slot)),
            }
            later
        };
        self.runs.insert(number + 1, Run { start: later[0].0, entries: later });
    }

    pub fn remove(&mut self, serial: Serial) {
        let (number, is_sole) = (self.run_for(serial), self.runs.len() == 1);
        let Some(run) = self.runs.get_mut(number) else { return };
        let Ok(position) = run.search(serial) else { return };
        run.entries.remove(position);
        self.len -= 1;
        if run.entries.is_empty() && !is_sole {
            self.runs.remove(number);
            self.runs[0].start = Serial::MIN;
        } else if number > 0 && run.entries.len() < run.entries.capacity() / 4 {
            run.entries.shrink_to_fit();
        }
    }

    pub fn from(&self, serial: Serial) -> Entries<'_> {
        let mut runs = self.runs.range(self.run_for(serial)..);
        let run = runs
            .next()
            .map(|run| run.entries.range(run.search(serial).unwrap_or_else(|after| after)..));
        Entries { run: run.unwrap_or_default(), runs }
    }
}

pub struct Entries<'a> {
    run: vec_deque::Iter<'a, (Serial, Slot)>,
    runs: vec_deque::Iter<'a, Run>,
}

impl Iterator for Entries<'_> {
    type Item = (Serial, Slot);

    fn next(&mut self) -> Option<(Serial, Slot)> {
        if self.run.len() == 0 {
            self.run = self.runs.next()?.entries.iter();
        }
        self.run.next().copied()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_map_however_it_is_filled_and_emptied() {
        crate::seeds::for_each_seed("SPACE_TREES", 12, |seed| {
            let (mut rng, mut line, mut plain) =
                (fastrand::Rng::with_seed(seed), Line::default(), BTreeMap::new());
            for step in 0..12_000 {
                let (phase, rising) = (step / 1000, step % 1000);
                let serial = Serial(
                    [rising, 999 - rising, rng.u64(..1000)]
                        [((seed + phase / 2 + phase % 2 * seed / 3) % 3) as usize],
                );
                if phase % 2 == 0 || rng.u8(..200) == 0 {
                    line.insert(serial, Slot(serial.0 as u32));
                    plain.insert(serial, Slot(serial.0 as u32));
                } else {
                    line.remove(serial);
                    plain.remove(&serial);
                }
                let probe = Serial(rng.u64(..1001));
                assert_eq!(
                    (line.len(), line.get(probe)),
                    (plain.len(), plain.get(&probe).copied())
                );
                let count = if step % 100 == 0 { usize::MAX } else { 3 };
                assert!(
                    line.from(probe).take(count).eq(plain
                        .range(probe..)
                        .take(count)
                        .map(|(serial, slot)| (*serial, *slot)))
                );
            }
        });
    }
}
