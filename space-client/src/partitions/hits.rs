//! Where takes without a routing value have lately got something, so that the next need not wait to be told.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use space_core::routing::PartitionIndex;

/// After a pause of this length a client is not busy, and may not have noticed that a partition is down.
/// While it is busy, a partition that had nothing is tried again this often.
const BUSY: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub(crate) struct Hits(Mutex<Recent>);

#[derive(Debug, Default)]
struct Recent {
    last_hit: Option<Instant>,
    /// When each partition was last tried, if it had nothing then.
    misses: BTreeMap<PartitionIndex, Instant>,
    turn: usize,
}

impl Hits {
    fn recent(&self) -> MutexGuard<'_, Recent> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note(&self, place: PartitionIndex, is_hit: bool) {
        let (mut recent, now) = (self.recent(), Instant::now());
        if is_hit {
            recent.misses.remove(&place);
            recent.last_hit = Some(now);
        } else {
            recent.misses.insert(place, now);
        }
    }

    /// By turns, so that no partition is starved. `None` if none is likely to have anything.
    pub fn guess(&self, places: &[PartitionIndex]) -> Option<PartitionIndex> {
        let (recent, now) = (&mut *self.recent(), Instant::now());
        recent.last_hit.filter(|last| now - *last < BUSY)?;
        places.iter().find(|place| !recent.misses.contains_key(place))?;
        loop {
            recent.turn = recent.turn.wrapping_add(1);
            let place = places[recent.turn % places.len()];
            match recent.misses.get_mut(&place) {
                Some(tried) if now - *tried < BUSY => continue,
                Some(tried) => *tried = now,
                None => {}
            }
            return Some(place);
        }
    }
}
