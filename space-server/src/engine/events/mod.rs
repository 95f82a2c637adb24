//! Owns the registrations, and the events that their clients have yet to fetch.
//!
//! It may read the `store`, and indexes its templates as `waiting` does.

mod availability;
mod backlog;
mod changes;
mod registration;
mod table;

pub use availability::Availability;
pub use backlog::Moment;
pub use changes::{Changes, ListChange};
pub use registration::{StoredRegistration, Subject};
pub use table::{NextEvents, Registrations};
