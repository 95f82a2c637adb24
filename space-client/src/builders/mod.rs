//! What the operations return: builders that take options, and are then awaited.
//!
//! Programs rarely need to name these types.

/// Gives builders the `under` method. Each has its [`Target`] in a field of that name.
macro_rules! under {
    () => {
        /// Does this under the transaction.
        pub fn under(mut self, transaction: &crate::Transaction) -> Self {
            self.target.put_under(transaction);
            self
        }
    };
}

/// Gives builders the `or` method. Each has its [`Templates`] in a field of that name.
macro_rules! or {
    () => {
        /// Matches this template too. An entry that matches several counts once.
        pub fn or(mut self, template: impl Template<Output = T>) -> Self {
            self.templates = self.templates.and(&template);
            self
        }
    };
}

/// Gives builders the `including_delayed` method. Each has its [`Sight`] in a field of that name.
macro_rules! including_delayed {
    () => {
        /// Covers entries that are not due yet too, and jobs that are backing off.
        pub fn including_delayed(mut self) -> Self {
            self.sight.includes_delayed = true;
            self
        }
    };
}

/// Gives such builders `committed` and `dirty` as well.
macro_rules! sights {
    () => {
        /// Sees the last committed state, also of entries that a transaction has taken or locked. It
        /// takes no locks, and its answer is of one moment.
        pub fn committed(mut self) -> Self {
            self.sight.isolation = Some(space_core::wire::CallOption::Committed);
            self
        }

        /// As [`committed`](Self::committed), but sees uncommitted writes too, and the new entry of
        /// an uncommitted `update` in place of the old.
        pub fn dirty(mut self) -> Self {
            self.sight.isolation = Some(space_core::wire::CallOption::Dirty);
            self
        }

        including_delayed!();
    };
}

/// Gives builders the options of a new entry. Each has its [`NewEntry`] in a field called `new`.
macro_rules! new_entry {
    () => {
        /// Removes the new entry after this long, unless its lease is renewed. The server may grant less.
        pub fn lease(mut self, lease: std::time::Duration) -> Self {
            self.new.lease = lease.into();
            self
        }

        /// Keeps the new entry out of sight for this long, and then wakes waiters and listeners.
        ///
        /// The delay and the lease both start with the write, so the lease must be the longer. The
        /// entry's place in line is that of its write.
        pub fn delay(mut self, delay: std::time::Duration) -> Self {
            self.new.due =
                (!delay.is_zero()).then(|| space_core::wire::CallOption::Delay(delay.into()));
            self
        }

        /// As [`delay`](Self::delay), until this time by the server's clock. One that has passed means no delay.
        pub fn at(mut self, time: std::time::SystemTime) -> Self {
            let since_1970 = time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
            self.new.due = Some(space_core::wire::CallOption::At(since_1970.into()));
            self
        }
    };
}

mod bulk;
mod lookup;
mod moving;
mod register;
pub(crate) mod target;
pub(crate) mod transaction;
pub(crate) mod update;
mod write;

pub use crate::call::Call;
pub use bulk::{RemoveAll, TakeMany, WriteAll};
pub use lookup::{Count, Read, Take};
pub use register::{Availability, Contents, Notify, Removals};
pub use transaction::{Begin, Finish};
pub use update::{Update, UpdateOrWrite};
pub use write::{Write, WriteUnless};
