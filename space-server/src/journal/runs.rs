//! Names each run of a server.

use space_client::random::random;
use space_core::SpaceId;
use space_core::ids::Epoch;

use crate::engine::Time;
use crate::engine::persistence::Run;

/// The run after `last`, or the first of a new space.
pub fn next_run(last: Option<Run>, relaxed: bool, now: Time) -> Run {
    let space = last.map_or_else(|| SpaceId(u64::from_le_bytes(random())), |last| last.space);
    // Counting alone would repeat the epochs, and so the ids, of a folder that was later copied back.
    let epoch = Epoch(now.0.max(last.map_or(0, |last| last.epoch.0.saturating_add(1))));
    Run { space, epoch, relaxed }
}
