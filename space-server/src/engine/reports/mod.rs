//! What an operator is told. Reports cross the wire in the field encoding, so they can gain fields.
//!
//! It may read the parts before it.

#[cfg(feature = "dashboard")]
mod combined;
mod limits;
mod overview;
mod reporter;
mod schedules;
mod tokens;
mod totals;
mod types;
mod waits;

#[cfg(feature = "dashboard")]
pub use combined::Combined;
pub use limits::EntryLimits;
pub use overview::{Overview, Stats};
#[cfg(feature = "cli")]
pub use reporter::Oldest;
pub use reporter::{Reporter, seconds};
#[cfg(feature = "cli")]
pub use schedules::ScheduleReport;
pub use tokens::TokenReport;
pub use totals::{Latency, Totals};
#[cfg(feature = "dashboard")]
pub use types::{FieldReport, States, TypeReport};
#[cfg(feature = "cli")]
pub use waits::{TransactionReport, WaitReport};
