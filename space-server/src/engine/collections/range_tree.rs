//! Items with a range in each of a few dimensions, from which those around a point come without a scan.
//!
//! It is a treap in the order of the ranges. Each node knows the least key below it, and the ranges
//! that enclose all below it, so a search skips what is too late as well as what is elsewhere.

use std::cmp::Ordering;

use smallvec::SmallVec;

use crate::engine::cost::spend;

/// The first and the last value in each dimension.
pub type Ranges<P> = SmallVec<[(P, P); 1]>;

#[derive(Debug)]
pub struct RangeTree<K, P>(Option<Box<Node<K, P>>>);

#[derive(Debug)]
struct Node<K, P> {
    ranges: Ranges<P>,
    key: K,
    priority: u64,
    hull: Ranges<P>,
    least: K,
    children: [RangeTree<K, P>; 2],
}

impl<K, P> Default for RangeTree<K, P> {
    fn default() -> Self {
        Self(None)
    }
}

fn enclose<P: Ord>(ranges: &[(P, P)], point: &[P]) -> bool {
    ranges.iter().zip(point).all(|((first, last), value)| first <= value && value <= last)
}

impl<K: Ord + Copy, P: Ord + Clone> Node<K, P> {
    fn sum_up(&mut self) {
        spend(2);
        (self.hull, self.least) = (self.ranges.clone(), self.key);
        for child in self.children.iter().filter_map(|child| child.0.as_deref()) {
            self.least = self.least.min(child.least);
            for ((first, last), (its_first, its_last)) in self.hull.iter_mut().zip(&child.hull) {
                if its_first < first {
                    first.clone_from(its_first);
                }
                if its_last > last {
                    last.clone_from(its_last);
                }
            }
        }
    }

    fn compare(&self, ranges: &[(P, P)], key: K) -> Ordering {
        (ranges, key).cmp(&(&self.ranges, self.key))
    }
}

impl<K: Ord + Copy, P: Ord + Clone> RangeTree<K, P> {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// `priority` must be as good as random, since it keeps the tree flat.
    pub fn insert(&mut self, ranges: Ranges<P>, key: K, priority: u64) {
        let Some(node) = &mut self.0 else {
            let (hull, children) = (ranges.clone(), Default::default());
            self.0 = Some(Box::new(Node { ranges, key, priority, hull, least: key, children }));
            return;
        };
        let side = usize::from(node.compare(&ranges, key).is_gt());
        node.children[side].insert(ranges, key, priority);
        if let Some(mut risen) =
            node.children[side].0.take_if(|child| child.priority > node.priority)
        {
            node.children[side] = std::mem::take(&mut risen.children[1 - side]);
            node.sum_up();
            std::mem::swap(node, &mut risen);
            node.children[1 - side] = Self(Some(risen));
        }
        node.sum_up();
    }

    pub fn remove(&mut self, ranges: &[(P, P)], key: K) {
        let Some(node) = &mut self.0 else { return };
        match node.compare(ranges, key) {
            Ordering::Equal => {
                let [before, after] = std::mem::take(&mut node.children);
                *self = Self::join(before, after);
            }
            side => {
                node.children[usize::from(side.is_gt())].remove(ranges, key);
                node.sum_up();
            }
        }
    }

    fn join(before: Self, after: Self) -> Self {
        let mut top = match (before.0, after.0) {
            (None, only) | (only, None) => return Self(only),
            (Some(mut before), Some(after)) if before.priority > after.priority => {
                before.children[1] =
                    Self::join(std::mem::take(&mut before.children[1]), Self(Some(after)));
                before
            }
            (before, Some(mut after)) => {
                after.children[0] =
                    Self::join(Self(before), std::mem::take(&mut after.children[0]));
                after
            }
        };
        top.sum_up();
        Self(Some(top))
    }

    /// Visits the items around `point` whose keys are below `bound`, which `visit` may lower.
    pub fn search(
        &self,
        point: &[P],
        bound: &mut Option<K>,
        visit: &mut impl FnMut(K, &mut Option<K>),
    ) {
        let is_below = |key, bound: &Option<K>| bound.is_none_or(|bound| key < bound);
        let Some(node) = &self.0 else { return };
        spend(1);
        if !is_below(node.least, bound) || !enclose(&node.hull, point) {
            return;
        }
        let least_of = |side: usize| node.children[side].0.as_ref().map(|child| child.least);
        let likelier = usize::from(least_of(1) < least_of(0));
        if is_below(node.key, bound) && enclose(&node.ranges, point) {
            visit(node.key, bound);
        }
        node.children[likelier].search(point, bound, visit);
        node.children[1 - likelier].search(point, bound, visit);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_scan_on_all_items_around_a_point_and_on_the_least() {
        crate::seeds::for_each_seed("SPACE_TREES", 6, |seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut tree, mut plain) = (RangeTree::default(), BTreeMap::<u8, Ranges<u8>>::new());
            for _ in 0..1000 {
                let key = rng.u8(..200);
                if let Some(ranges) = plain.remove(&key) {
                    tree.remove(&ranges, key);
                } else {
                    let ranges: Ranges<_> =
                        (0..seed % 3).map(|_| (rng.u8(..60), rng.u8(40..100))).collect();
                    tree.insert(ranges.clone(), key, rng.u64(..));
                    plain.insert(key, ranges);
                }
                let (point, mut all, mut least) =
                    ([rng.u8(..100), rng.u8(..100)], Vec::new(), None);
                tree.search(&point, &mut None, &mut |key, _| all.push(key));
                tree.search(&point, &mut least, &mut |key, bound| *bound = Some(key));
                all.sort_unstable();
                let around = plain.iter().filter(|(_, ranges)| enclose(ranges, &point));
                assert!(all.iter().eq(around.map(|(key, _)| key)));
                assert_eq!(least, all.first().copied());
            }
        });
    }
}
