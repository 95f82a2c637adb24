//! Brings what the next few lookups need into the processor's cache.
//!
//! In a large store a lookup waits for memory at each step: the index, the record, the values.
//! Taking each step for several lookups in one tight loop lets those waits overlap.

use smallvec::SmallVec;
use space_core::condition::EncodedTemplate;

use super::entries::Store;
use super::index::Route;

/// How many lookups are best warmed together.
pub const WARMED: usize = 32;

/// A smaller store mostly stays in the cache, so warming would only add work.
pub const COLD_ENTRIES: usize = 1 << 16;

const CACHE_LINE: usize = 64;

/// The processor fetches the rest of longer values by itself.
const LINES: usize = 4;

type Step<T> = SmallVec<[T; WARMED]>;

impl Store {
    /// Changes nothing. It helps lookups by a value that only one entry has, such as an id.
    pub fn warm<'a>(&self, templates: impl Iterator<Item = &'a EncodedTemplate>) {
        if self.len() < COLD_ENTRIES {
            return;
        }
        let keys: Step<_> = templates
            .filter(|template| Route::ranged(template).next().is_none())
            .map(Route::exact)
            .filter_map(|route| {
                self.indexes.get(self.indexes.find(route)?).index.cold_bucket(route)
            })
            .collect();
        let slots: Step<_> = keys.iter().filter_map(|(buckets, key)| buckets.sole(*key)).collect();
        let bodies: Step<_> = slots.iter().map(|slot| &self.records[*slot].body[..]).collect();
        for body in bodies {
            for byte in body.iter().step_by(CACHE_LINE).take(LINES).chain(body.last()) {
                std::hint::black_box(*byte);
            }
        }
    }
}
