//! Owns the entries: where they are, who holds them, when they expire, and how to find them.
//!
//! It may use `collections`. It knows transactions and calls only by their ids.

mod ages;
mod arranged;
mod buckets;
mod catalog;
mod entries;
mod filled;
mod footprint;
mod groups;
mod index;
mod indexes;
mod jobs;
mod kinds;
mod lineup;
mod locks;
mod matches;
mod members;
mod need;
mod priority;
mod queue;
mod ranked;
mod record;
mod scan;
mod search;
mod shelves;
mod timetable;
mod views;
mod warming;

pub use ages::Ages;
pub use catalog::{KnownShape, ShapeNews};
pub use entries::Store;
pub use footprint::Room;
pub use jobs::Suspicion;
pub use kinds::{Kind, Kinds};
#[cfg(feature = "dashboard")]
pub use kinds::{LAST_ELEMENT, is_missing_value};
pub use locks::{Gate, Hold, Lineage, Lock, Locks, path};
pub use matches::{Occupancy, Seeker};
pub use members::State;
pub use need::{Need, Reach, Timing, Want};
pub use priority::Priority;
pub use record::{Marks, Record, ShapeKey, Slot, charge_for};
pub use search::{BatchSearch, NotReady};
pub use views::{EntryCopy, Fate, Fates, View};
#[cfg(test)]
pub use warming::COLD_ENTRIES;
pub use warming::WARMED;
