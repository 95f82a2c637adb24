//! A sole server's journal: a checksummed log in `files`, and snapshots that let old logs go.

mod compaction;
mod jobs;
mod journal;
mod settings;
mod shared_log;
#[cfg(test)]
pub mod tests;
mod workers;

pub use journal::Disk;
