//! Owns the calls that wait, and works out which of them a change concerns or a deadlock holds.
//!
//! It may read the `store`. It runs no call.

mod call;
mod deadlocks;
mod long_waits;
mod precedence;
mod table;
mod turns;
mod waiter;
mod watches;

pub use call::Call;
pub use deadlocks::{Deadlocks, Holders, Scene};
pub use long_waits::LongWaits;
pub use table::{Chore, Waiters};
pub use waiter::{Review, Wait, Waiter};
pub use watches::{WatchKey, WatchKeys, Watches, template_bytes};
