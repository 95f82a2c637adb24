//! What a client remembers across connections, shared by its callers and its transport.

mod calls;
mod pending;
mod pump;
mod reserve;
mod shared;

pub(crate) use pending::PendingCall;
pub use shared::Session;
