//! How much memory the indexes take, and how much they may.

use super::index::Index;

#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    pub all: usize,
    of_lineups: usize,
}

impl Footprint {
    #[inline]
    pub fn plus(self, bytes: usize, is_lineup: bool) -> Self {
        Self { all: self.all + bytes, of_lineups: self.of_lineups + bytes * usize::from(is_lineup) }
    }

    #[inline]
    pub fn add(&mut self, index: &Index) {
        *self = self.plus(index.bytes(), index.lineup().is_some());
    }

    #[inline]
    pub fn subtract(&mut self, index: &Index) {
        let its = Self::default().plus(index.bytes(), index.lineup().is_some());
        (self.all, self.of_lineups) = (self.all - its.all, self.of_lineups - its.of_lineups);
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub common: usize,
    /// A lineup has no small substitute: without one, each take would sort all entries again.
    pub extra_for_lineups: usize,
}

impl Room {
    pub const UNLIMITED: Self = Self { common: usize::MAX, extra_for_lineups: 0 };

    /// Lineups use the extra room only once the others are down to a quarter of the common one.
    #[inline]
    pub fn holds(self, Footprint { all, of_lineups }: Footprint) -> bool {
        all <= self.common
            || all - of_lineups <= self.common / 4 && all - self.common <= self.extra_for_lineups
    }
}
