//! Runs the `engine` on the server's thread, and joins it to the clock and a `journal`.
//!
//! A `ClientChannel` is the one way in for connections, and an `Inspector` for other threads.

mod backend;
mod busy_poll;
mod channel;
mod clock;
mod driver;
mod in_process;
mod inbox;
mod inspector;
mod outbox;
mod progress;
mod requests;
mod timekeeper;

#[cfg(feature = "cluster")]
pub use backend::Task;
pub use backend::{Backend, SoleBackend};
pub use channel::ClientChannel;
pub use clock::{Clock, wall_time};
pub use driver::EngineDriver;
pub use in_process::connect_in_process;
pub use inbox::Inbox;
pub use inspector::Inspector;
pub use requests::{Request, answer_requests};
