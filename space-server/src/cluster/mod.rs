//! Several servers as one space: the members' network, and which of them runs the engine.
//!
//! It may use `net`, `runtime`, `journal` and `engine`. Raft has a thread of its own, so that a long step of
//! the engine costs no election.

#[cfg(feature = "cli")]
mod ask;
mod backend;
mod candidacy;
mod commands;
mod dial;
mod handover;
#[cfg(feature = "dashboard")]
mod inspect;
mod leadership;
mod link;
mod membership;
mod network;
mod node;
mod operator;
mod pipeline;
mod report;
mod service;
mod status;
mod supervisor;
#[cfg(test)]
mod tests;
mod thread;
mod timing;
mod transfer;
mod view;
mod wire;

#[cfg(feature = "cli")]
pub use ask::ask;
pub use backend::MemberBackend;
#[cfg(feature = "cli")]
pub use commands::{Answer, CHANGE, Command};
#[cfg(feature = "dashboard")]
pub use inspect::cluster_status;
#[cfg(feature = "cli")]
pub use membership::MEMBERS;
#[cfg(feature = "cli")]
pub use status::{Role, Status};
#[cfg(any(test, feature = "fuzz"))]
pub use {
    commands::OperatorRequest,
    pipeline::merge,
    report::{Pong, Vitals},
    wire::{Greeting, Request},
};
