//! A slab that never stops for long to grow, since it adds a page rather than moving its values.

use std::ops::{Index, IndexMut};

use slab::Slab;

/// Each page is twice as large as the one before, so that their list stays in the processor's cache.
const FIRST_PAGE: usize = 16;

/// Values by a small key, which is used again once its value is gone.
#[derive(Debug)]
pub struct Pages<T> {
    pages: Vec<Slab<T>>,
    /// The pages that are not full. The last is filled first.
    roomy: Vec<usize>,
    len: usize,
}

impl<T> Default for Pages<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), roomy: Vec::new(), len: 0 }
    }
}

fn size(page: usize) -> usize {
    FIRST_PAGE << page
}

fn split(key: u32) -> (usize, usize) {
    let page = (key as usize / FIRST_PAGE + 1).ilog2() as usize;
    (page, key as usize - (size(page) - FIRST_PAGE))
}

fn join(page: usize, place: usize) -> u32 {
    (size(page) - FIRST_PAGE + place) as u32
}

impl<T> Pages<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: u32) -> Option<&T> {
        let (page, place) = split(key);
        self.pages.get(page)?.get(place)
    }

    /// The key that the next value will get.
    pub fn vacant_key(&self) -> u32 {
        match self.roomy.last() {
            Some(&page) => join(page, self.pages[page].vacant_key()),
            None => join(self.pages.len(), 0),
        }
    }

    #[inline]
    pub fn insert(&mut self, value: T) -> u32 {
        let page = self.roomy.last().copied().unwrap_or_else(|| self.add_page());
        let place = self.pages[page].insert(value);
        if self.pages[page].len() == size(page) {
            self.roomy.pop();
        }
        self.len += 1;
        join(page, place)
    }

    #[cold]
    fn add_page(&mut self) -> usize {
        let page = self.pages.len();
        self.pages.push(Slab::with_capacity(size(page)));
        self.roomy.push(page);
        page
    }

    pub fn remove(&mut self, key: u32) -> T {
        let (page, place) = split(key);
        if self.pages[page].len() == size(page) {
            self.roomy.push(page);
        }
        self.len -= 1;
        self.pages[page].remove(place)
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
        crate::seeds::for_each_seed("SPACE_TREES", 4, |seed| {
            let (mut rng, mut pages) = (fastrand::Rng::with_seed(seed), Pages::default());
            let (mut plain, mut most) = (Vec::new(), 0);
            for step in 0..24_000 {
                let is_growing = step % 12_000 < 6000;
                if plain.is_empty() || rng.u8(..4) < if is_growing { 3 } else { 1 } {
                    plain.push((pages.vacant_key(), step));
                    assert_eq!(pages.insert(step), plain[plain.len() - 1].0);
                } else {
                    let (key, value) = plain.swap_remove(rng.usize(..plain.len()));
                    assert_eq!((pages.remove(key), pages.get(key)), (value, None));
                }
                most = most.max(plain.len());
                assert_eq!(pages.len(), plain.len());
                assert!(pages.vacant_key() as usize <= most);
            }
            assert!(pages.pages.len() > 5);
        });
    }

    #[test]
    fn growing_moves_nothing() {
        let mut pages = Pages::default();
        let keys: Vec<_> = (0..=FIRST_PAGE).map(|value| pages.insert(value)).collect();
        let places =
            |pages: &Pages<_>| [0, FIRST_PAGE].map(|n| std::ptr::from_ref(&pages[keys[n]]));
        let before = places(&pages);
        (0..100_000).for_each(|value| _ = pages.insert(value));
        assert_eq!(places(&pages), before);
    }
}
