//! What a client remembers across connections, shared by its callers and its transport.

mod calls;
mod kept_alive;
mod open_call;
mod open_calls;
mod pending;
mod pump;
mod reserve;
mod shared;
mod spread;
mod strays;
mod wake_batch;

pub(crate) use pending::{PendingCall, Started};
pub use shared::Session;
pub(crate) use spread::Spread;
pub(crate) use strays::within_a_transaction;
