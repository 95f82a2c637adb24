//! An ordered map for keys that mostly rise, such as serials and request ids.
//!
//! Most join at the back and leave at the front, which here needs no search, unlike in a B-tree.
//! Elsewhere a run now and then splits or merges, which shifts the list of runs. That list is
//! at most a 16th of the length.

use std::cmp::Ordering;
use std::collections::{VecDeque, vec_deque};

const RUN: usize = 64;

#[derive(Debug)]
pub struct RisingMap<K, V = ()> {
    /// Only a sole run can be empty. Away from the ends, two neighbours hold more than half a run.
    runs: VecDeque<Run<K, V>>,
    len: usize,
}

#[derive(Debug)]
struct Run<K, V> {
    /// No key in the runs before it is as great. The first run also takes all lesser keys.
    start: K,
    items: VecDeque<(K, V)>,
}

impl<K: Ord + Copy, V> Run<K, V> {
    #[inline]
    fn search(&self, key: K) -> Result<usize, usize> {
        match (self.items.front(), self.items.back()) {
            (Some((first, _)), _) if *first == key => Ok(0),
            (_, Some((last, _))) if *last < key => Err(self.items.len()),
            (_, Some((last, _))) if *last == key => Ok(self.items.len() - 1),
            (Some((first, _)), _) if key < *first => Err(0),
            _ => self.items.binary_search_by_key(&key, |(key, _)| *key),
        }
    }
}

impl<K, V> Default for RisingMap<K, V> {
    fn default() -> Self {
        Self { runs: VecDeque::new(), len: 0 }
    }
}

impl<K: Ord + Copy, V> RisingMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    fn run_for(&self, key: K) -> usize {
        match (self.runs.get(1), self.runs.back()) {
            (Some(second), Some(last)) if second.start <= key => match last.start <= key {
                true => self.runs.len() - 1,
                false => self.runs.partition_point(|run| run.start <= key) - 1,
            },
            _ => 0,
        }
    }

    #[inline]
    pub fn get(&self, key: K) -> Option<&V> {
        let (last, value) = self.runs.back()?.items.back()?;
        match key.cmp(last) {
            Ordering::Greater => None,
            Ordering::Equal => Some(value),
            Ordering::Less => self.get_anywhere(key),
        }
    }

    fn get_anywhere(&self, key: K) -> Option<&V> {
        let run = self.runs.get(self.run_for(key))?;
        Some(&run.items[run.search(key).ok()?].1)
    }

    /// Replaces the key's value, if it has one.
    #[inline]
    pub fn insert(&mut self, key: K, value: V) {
        match self.runs.back_mut() {
            Some(Run { items, .. })
                if items.len() < RUN && items.back().is_none_or(|(last, _)| *last < key) =>
            {
                items.push_back((key, value));
                self.len += 1;
            }
            _ => self.insert_anywhere(key, value),
        }
    }

    fn insert_anywhere(&mut self, key: K, value: V) {
        if self.runs.is_empty() {
            self.runs.reserve_exact(1);
            self.runs.push_back(Run { start: key, items: VecDeque::new() });
        }
        let number = self.run_for(key);
        let is_last = number + 1 == self.runs.len();
        let run = &mut self.runs[number];
        let position = match run.search(key) {
            Ok(position) => return run.items[position].1 = value,
            Err(position) => position,
        };
        self.len += 1;
        if run.items.len() < RUN {
            return run.items.insert(position, (key, value));
        }
        // At the back, a new run leaves the old one full. Elsewhere halves keep runs from being tiny.
        let later = if position == RUN && is_last {
            let mut later = VecDeque::with_capacity(RUN);
            later.push_back((key, value));
            later
        } else {
            let mut later = run.items.split_off(RUN / 2);
            match position.checked_sub(RUN / 2) {
                Some(position) => {
                    run.items.shrink_to_fit();
                    later.insert(position, (key, value));
                }
                None => run.items.insert(position, (key, value)),
            }
            later
        };
        // The starts must rise, and the first run's may be past its keys.
        run.start = run.start.min(run.items[0].0);
        self.runs.insert(number + 1, Run { start: later[0].0, items: later });
    }

    #[inline]
    pub fn remove(&mut self, key: K) -> Option<V> {
        let Run { items, .. } = self.runs.front_mut()?;
        if items.front()?.0 == key && items.len() > 1 {
            self.len -= 1;
            return items.pop_front().map(|(_, value)| value);
        }
        self.remove_anywhere(key)
    }

    fn remove_anywhere(&mut self, key: K) -> Option<V> {
        let number = self.run_for(key);
        let run = self.runs.get_mut(number)?;
        let (_, value) = match run.search(key).ok()? {
            0 => run.items.pop_front(),
            position => run.items.remove(position),
        }?;
        self.note_removal(number);
        Some(value)
    }

    pub fn first_key(&self) -> Option<K> {
        self.runs.front()?.items.front().map(|(key, _)| *key)
    }

    #[inline]
    pub fn pop_first(&mut self) -> Option<(K, V)> {
        let items = &mut self.runs.front_mut()?.items;
        let first = items.pop_front()?;
        if items.is_empty() {
            self.note_removal(0)
        } else {
            self.len -= 1
        }
        Some(first)
    }

    #[inline]
    fn note_removal(&mut self, number: usize) {
        self.len -= 1;
        if self.runs[number].items.is_empty() && self.runs.len() > 1 {
            self.runs.remove(number);
            if self.runs.len() < self.runs.capacity() / 8 {
                self.runs.shrink_to(2 * self.runs.len());
            }
        } else if number > 0 {
            self.pack(number);
        }
    }

    /// Without this, each key that outlives those around it would keep a run to itself.
    fn pack(&mut self, number: usize) {
        // The first run is about to drain, and the last to fill.
        let is_thin_pair = |&earlier: &usize| {
            (1..self.runs.len() - 2).contains(&earlier)
                && self.runs[earlier].items.len() + self.runs[earlier + 1].items.len() <= RUN / 2
        };
        if let Some(earlier) = [number - 1, number].into_iter().find(is_thin_pair)
            && let Some(mut later) = self.runs.remove(earlier + 1)
        {
            return self.runs[earlier].items.append(&mut later.items);
        }
        let items = &mut self.runs[number].items;
        if items.len() < items.capacity() / 4 {
            items.shrink_to_fit();
        }
    }

    pub fn iter(&self) -> Items<'_, K, V> {
        Items { run: vec_deque::Iter::default(), runs: self.runs.iter() }
    }

    /// From this key on.
    pub fn from(&self, key: K) -> Items<'_, K, V> {
        if self.first_key().is_none_or(|first| key <= first) {
            return self.iter();
        }
        let mut runs = self.runs.range(self.run_for(key)..);
        let run =
            runs.next().map(|run| run.items.range(run.search(key).unwrap_or_else(|after| after)..));
        Items { run: run.unwrap_or_default(), runs }
    }
}

pub struct Items<'a, K, V> {
    run: vec_deque::Iter<'a, (K, V)>,
    runs: vec_deque::Iter<'a, Run<K, V>>,
}

impl<'a, K, V> Iterator for Items<'a, K, V> {
    type Item = &'a (K, V);

    fn next(&mut self) -> Option<&'a (K, V)> {
        if self.run.len() == 0 {
            self.run = self.runs.next()?.items.iter();
        }
        self.run.next()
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
                (fastrand::Rng::with_seed(seed), RisingMap::default(), BTreeMap::new());
            for step in 0..12_000 {
                let (phase, rising) = (step / 1000, step % 1000);
                let key = [rising, 999 - rising, rng.u64(..1000)]
                    [((seed + phase / 2 + phase % 2 * seed / 3) % 3) as usize];
                if phase % 2 == 0 || rng.u8(..200) == 0 {
                    line.insert(key, step);
                    plain.insert(key, step);
                } else if rng.u8(..8) == 0 {
                    assert_eq!(line.pop_first(), plain.pop_first());
                } else {
                    assert_eq!(line.remove(key), plain.remove(&key));
                }
                assert!(line.runs.len() <= line.len() / 16 + 3);
                let probe = rng.u64(..1001);

                assert_eq!(
                    (line.len(), line.get(probe), line.first_key()),
                    (plain.len(), plain.get(&probe), plain.keys().next().copied())
                );
                let count = if step % 100 == 0 { usize::MAX } else { 3 };
                let pair = |(key, value): (&u64, &u64)| (*key, *value);
                assert!(line.iter().take(count).copied().eq(plain.iter().take(count).map(pair)));
                let rest = plain.range(probe..).take(count).map(pair);
                assert!(line.from(probe).take(count).copied().eq(rest));
            }
        });
    }

    #[test]
    fn keys_that_outlive_those_around_them_share_runs() {
        for in_flight in [1, 63, 64, 100, 256, 5000] {
            let mut line = RisingMap::default();
            for key in 0..64_000 + in_flight {
                line.insert(key, ());
                if key >= in_flight && (key - in_flight) % 64 != 0 {
                    line.remove(key - in_flight);
                }
            }
            assert_eq!(line.len(), 1000 + in_flight);
            assert!(line.runs.len() <= line.len() / 16 + 3, "with {in_flight} in flight");
        }
    }
}
