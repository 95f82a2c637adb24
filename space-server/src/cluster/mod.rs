//! Several servers as one space: the members' network, and which of them runs the engine.
//!
//! Raft has a thread of its own, so that a long step of the engine costs no election.

pub mod admin;
mod host;
mod link;
mod network;
mod node;
mod service;
mod steward;
mod wire;

use std::time::Duration;

pub use host::Host;

/// The most members. More would only be slower, and their addresses would not fit a refusal.
pub const MEMBERS: usize = 9;

/// openraft sends one every 1.5 times this, and gives each message this long to be answered.
const HEARTBEAT: Duration = Duration::from_millis(100);
/// A follower stands for election after the longer of these and a time between the two.
const ELECTION: [Duration; 2] = [Duration::from_millis(350), Duration::from_millis(600)];
/// A leader that was last heard from longer ago than this may be gone.
const FRESH: Duration = Duration::from_millis(450);
/// A member that has not answered for this long is out of reach.
const SILENCE: Duration = Duration::from_secs(1);
