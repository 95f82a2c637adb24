//! What the operations return: builders that take options, and are then awaited.
//!
//! Programs rarely need to name these types.

/// Gives builders the `under` method. Each has its [`Target`] in a field of that name.
macro_rules! under {
    () => {
        /// Does this under the transaction.
        pub fn under(mut self, transaction: &crate::Transaction) -> Self {
            self.target.under = Some(transaction.id());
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

mod bulk;
mod lookup;
mod register;
mod target;
pub(crate) mod transaction;
pub(crate) mod write;

pub use crate::call::Call;
pub use bulk::{RemoveAll, TakeMany, WriteAll};
pub use lookup::{Count, Read, Take};
pub use register::{Availability, Contents, Notify};
pub use transaction::{Begin, Finish};
pub use write::{Update, Write};
