//! Transactions, from the client's side.

mod begun;
mod handle;
mod late;

pub(crate) use begun::{Begun, HELD_LEASE};
pub use handle::Transaction;
pub(crate) use handle::{AbortUnlessEnded, Binding};
pub(crate) use late::Late;
