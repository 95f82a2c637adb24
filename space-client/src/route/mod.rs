//! Sends a call to the partitions that it concerns, and makes one answer of theirs.

mod count;
mod dispatch;
mod plan;
mod registration;
mod seek;
mod target;
mod within;

pub(crate) use plan::Plan;
pub(crate) use registration::Registration;
pub(crate) use seek::Team;
pub(crate) use target::Answer;
pub use target::Target;
