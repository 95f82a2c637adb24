//! How often members speak to each other, and how long they wait.

use std::time::Duration;

/// openraft sends one every 1.5 times this, and gives each message this long to be answered.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);
/// A follower stands for election after the longer of these and a time between the two.
pub(super) const ELECTION: [Duration; 2] = [Duration::from_millis(350), Duration::from_millis(600)];
/// A leader that was last heard from longer ago than this may be gone.
pub(super) const FRESH: Duration = Duration::from_millis(450);
/// A member that has not answered for this long is out of reach.
pub(super) const SILENCE: Duration = Duration::from_secs(1);
