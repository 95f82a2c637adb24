//! Fills lists: from a peer, whose lengths cannot be trusted, and without copying.

use std::fmt;
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::{Deserializer, Error as _, SeqAccess, Visitor};

/// Deserializes a list, refusing a long one before making room for it.
pub fn at_most<'de, const MAX: usize, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    at_most_into::<MAX, _, _, _>(deserializer)
}

pub(crate) fn at_most_into<'de, const MAX: usize, D, T, L>(deserializer: D) -> Result<L, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
    L: FromIterator<T>,
{
    struct Bounded<T, L>(usize, PhantomData<(T, L)>);

    impl<'de, T: Deserialize<'de>, L: FromIterator<T>> Visitor<'de> for Bounded<T, L> {
        type Value = L;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "a list of at most {} items", self.0)
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<L, A::Error> {
            let items = std::iter::from_fn(|| items.next_element().transpose()).enumerate();
            items
                .map(|(before, item)| {
                    if before < self.0 {
                        item
                    } else {
                        Err(A::Error::invalid_length(before + 1, &self))
                    }
                })
                .collect()
        }
    }

    deserializer.deserialize_seq(Bounded(MAX, PhantomData))
}

/// Makes the item where it will stay. `push` would make it first, and a large one is slow to copy while it is new.
#[inline(always)]
pub fn push_with<T>(list: &mut Vec<T>, item: impl FnOnce() -> T) {
    list.extend(std::iter::once_with(item));
}
