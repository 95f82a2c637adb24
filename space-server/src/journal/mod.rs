//! What makes the engine's effects last. It may use the `engine`.
//!
//! The engine runs ahead. Its effects go to a journal in numbered batches, and its output is held
//! back until the journal says that the batches before it are safe.

pub mod disk;
pub mod files;
mod interface;
mod pending;
#[cfg(feature = "cluster")]
pub mod raft;
#[cfg(feature = "cli")]
mod repair;
mod runs;

pub use interface::{Journal, Memory, Position};
#[cfg(any(test, feature = "fuzz"))]
pub use repair::load_any;
#[cfg(feature = "cli")]
pub use repair::{Findings, check_folder, salvage_folder};
pub use runs::next_run;
