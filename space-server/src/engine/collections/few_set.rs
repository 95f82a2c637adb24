//! An ordered set that allocates nothing while it is small, as most of a transaction's are.

use smallvec::SmallVec;

use super::rising_map::RisingMap;

const FEW: usize = 4;

/// At least one of the two is empty.
#[derive(Debug)]
pub struct FewSet<T> {
    /// Ascending.
    few: SmallVec<[T; FEW]>,
    many: RisingMap<T>,
}

impl<T> Default for FewSet<T> {
    fn default() -> Self {
        Self { few: SmallVec::new(), many: RisingMap::default() }
    }
}

impl<T: Ord + Copy> FewSet<T> {
    pub fn len(&self) -> usize {
        self.few.len() + self.many.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn insert(&mut self, item: T) {
        if self.many.is_empty()
            && self.few.len() < FEW
            && self.few.last().is_none_or(|last| *last < item)
        {
            return self.few.push(item);
        }
        self.insert_anywhere(item);
    }

    fn insert_anywhere(&mut self, item: T) {
        match self.few.binary_search(&item) {
            Ok(_) => {}
            Err(position) if self.many.is_empty() && self.few.len() < FEW => {
                self.few.insert(position, item)
            }
            Err(_) => self.few.drain(..).chain([item]).for_each(|item| self.many.insert(item, ())),
        }
    }

    pub fn remove(&mut self, item: T) {
        match self.few.binary_search(&item) {
            Ok(position) => _ = self.few.remove(position),
            Err(_) => _ = self.many.remove(item),
        }
    }

    pub fn pop_first(&mut self) -> Option<T> {
        match self.few.is_empty() {
            true => self.many.pop_first().map(|(item, ())| item),
            false => Some(self.few.remove(0)),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        self.few.iter().copied().chain(self.many.iter().map(|(item, ())| *item))
    }

    /// The least item that is not less than `least`.
    pub fn first_from(&self, least: T) -> Option<T> {
        let among_few = self.few.iter().copied().find(|item| *item >= least);
        among_few.or_else(|| self.many.from(least).next().map(|(item, ())| *item))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_set_on_both_sides_of_being_few() {
        crate::seeds::for_each_seed("SPACE_TREES", 12, |seed| {
            let (mut rng, mut set, mut plain) =
                (fastrand::Rng::with_seed(seed), FewSet::default(), BTreeSet::new());
            for step in 0..2000 {
                let item = rng.usize(..2 * FEW);
                if rng.usize(..100) > step % 100 {
                    set.insert(item);
                    plain.insert(item);
                } else {
                    set.remove(item);
                    plain.remove(&item);
                }
                if step % 50 == 0 {
                    assert_eq!(set.pop_first(), plain.pop_first());
                }
                assert_eq!(set.len(), plain.len());
                assert_eq!(set.first_from(item), plain.range(item..).next().copied());
                assert!(set.iter().eq(plain.iter().copied()));
            }
        });
    }
}
