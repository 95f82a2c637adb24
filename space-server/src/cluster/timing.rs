//! How often members speak to each other, and how long they wait.

use std::time::Duration;

/// Each member pings each other this often, without waiting for the last answer.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);
/// A leader whose last entries came longer ago than this may be gone.
pub(super) const FRESH: Duration = Duration::from_millis(450);
/// For this long after a leader's message, openraft turns away all candidates. Pings do that job here,
/// so it is short enough to be waited out.
pub(super) const RAFT_LEASE: Duration = Duration::from_millis(22);

/// A member that has not answered for this long is out of reach.
pub(super) fn silence(round_trip: Duration) -> Duration {
    Duration::from_secs(1) + 2 * round_trip
}

/// Ample for an election, which takes a round trip and up to four syncs until all know of it.
pub(super) fn election(round_trip: Duration, sync: Duration) -> Duration {
    Duration::from_millis(600) + 5 * (round_trip + sync)
}
