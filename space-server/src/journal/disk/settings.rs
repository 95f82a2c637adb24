//! When the disk journal syncs, and how large its files may grow.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(super) struct DiskSettings {
    /// `None` syncs before each reply.
    pub sync_interval: Option<Duration>,
    /// While syncs take less than this, small batches are written on the engine's thread.
    pub quick_sync: Duration,
    pub prewrite_bytes: usize,
    /// How far the files may grow past twice the live data before a snapshot is taken.
    pub slack_bytes: u64,
    /// An old log of up to this size is kept to be written over.
    pub spare_bytes: u64,
    /// How much of a snapshot the engine hands over at a time.
    pub slice_bytes: usize,
}
