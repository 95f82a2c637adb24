//! A slab that never stops for long to grow, and gives its memory back as it empties.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use slab::Slab;

const PAGE: usize = 1 << 12;

/// Values by a small key, which is used again once its value is gone.
#[derive(Debug)]
pub struct Pages<T> {
    pages: Vec<Slab<T>>,
    /// The page that is being filled. It keeps its memory even when it is empty.
    current: usize,
    /// The other pages that are not full. The first is filled next, so that the last can run empty.
    roomy: BTreeSet<usize>,
    len: usize,
}

impl<T> Default for Pages<T> {
    fn default() -> Self {
        Self { pages: vec![Slab::new()], current: 0, roomy: BTreeSet::new(), len: 0 }
    }
}

fn split(key: u32) -> (usize, usize) {
    (key as usize / PAGE, key as usize % PAGE)
}

impl<T> Pages<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: u32) -> Option<&T> {
        let (page, place) = split(key);
        self.pages.get(page)?.get(place)
    }

    #[inline]
    pub fn insert(&mut self, value: T) -> u32 {
        if self.pages[self.current].len() == PAGE {
            self.turn_page();
        }
        self.len += 1;
        (self.current * PAGE + self.pages[self.current].insert(value)) as u32
    }

    #[cold]
    fn turn_page(&mut self) {
        self.current = self.roomy.pop_first().unwrap_or(self.pages.len());
        if self.current == self.pages.len() {
            self.pages.push(Slab::new());
        }
        let page = &mut self.pages[self.current];
        page.reserve_exact(PAGE - page.len());
    }

    pub fn remove(&mut self, key: u32) -> T {
        let (number, place) = split(key);
        let page = &mut self.pages[number];
        let value = page.remove(place);
        if number != self.current && page.len() == PAGE - 1 {
            self.roomy.insert(number);
        } else if number != self.current && page.is_empty() {
            *page = Slab::new();
        }
        self.len -= 1;
        value
    }

    /// All values, freeing each page as it goes.
    pub fn into_values(self) -> impl Iterator<Item = T> {
        self.pages.into_iter().flatten().map(|(_, value)| value)
    }
}

impl<T> Index<u32> for Pages<T> {
    type Output = T;

    fn index(&self, key: u32) -> &T {
        let (page, place) = split(key);
        &self.pages[page][place]
    }
}

impl<T> IndexMut<u32> for Pages<T> {
    fn index_mut(&mut self, key: u32) -> &mut T {
        let (page, place) = split(key);
        &mut self.pages[page][place]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_keep_their_keys_and_freed_keys_are_used_again() {
        crate::seeds::for_each_seed("SPACE_TREES", 2, |seed| {
            let (mut rng, mut pages) = (fastrand::Rng::with_seed(seed), Pages::default());
            let (mut plain, mut most) = (Vec::new(), 0);
            for step in 0..24 * PAGE {
                let is_growing = step % (12 * PAGE) < 6 * PAGE;
                if plain.is_empty() || rng.u8(..4) < if is_growing { 3 } else { 1 } {
                    plain.push((pages.insert(step), step));
                } else {
                    let (key, value) = plain.swap_remove(rng.usize(..plain.len()));
                    assert_eq!((pages.remove(key), pages.get(key)), (value, None));
                }
                most = most.max(plain.len());
                assert_eq!(pages.len(), plain.len());
            }
            assert_eq!(pages.pages.len(), most.div_ceil(PAGE));
        });
    }

    #[test]
    fn growing_moves_at_most_a_page_and_emptying_keeps_at_most_one() {
        let mut pages = Pages::default();
        let mut keys: Vec<_> = (0..=PAGE).map(|value| pages.insert(value)).collect();
        let first = [keys[0], keys[PAGE]];
        let places = |pages: &Pages<_>| first.map(|key| std::ptr::from_ref(&pages[key]));
        let before = places(&pages);
        keys.extend((0..10 * PAGE).map(|value| pages.insert(value)));
        assert_eq!(places(&pages), before);

        keys.into_iter().for_each(|key| _ = pages.remove(key));
        assert_eq!(pages.pages.iter().map(Slab::capacity).sum::<usize>(), PAGE);
    }
}
