//! An ordered set that allocates nothing while it is small, as most of a transaction's are.

use std::collections::BTreeSet;

use smallvec::SmallVec;

const FEW: usize = 4;

/// At least one of the two is empty.
#[derive(Clone, Debug)]
pub struct FewSet<T> {
    /// Ascending.
    few: SmallVec<[T; FEW]>,
    many: BTreeSet<T>,
}

impl<T> Default for FewSet<T> {
    fn default() -> Self {
        Self { few: SmallVec::new(), many: BTreeSet::new() }
    }
}

impl<T: Ord + Copy> FewSet<T> {
    pub fn len(&self) -> usize {
        self.few.len() + self.many.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn insert(&mut self, item: T) {
        match self.few.binary_search(&item) {
            Ok(_) => {}
            Err(position) if self.many.is_empty() && self.few.len() < FEW => {
                self.few.insert(position, item)
            }
            Err(_) => self.many.extend(self.few.drain(..).chain([item])),
        }
    }

    pub fn remove(&mut self, item: T) {
        match self.few.binary_search(&item) {
            Ok(position) => _ = self.few.remove(position),
            Err(_) => _ = self.many.remove(&item),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        self.few.iter().chain(&self.many).copied()
    }
}

#[cfg(test)]
mod tests {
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
                assert_eq!(set.len(), plain.len());
                assert!(set.iter().eq(plain.iter().copied()));
            }
        });
    }
}
