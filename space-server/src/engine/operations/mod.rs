//! What each call, timer and recovery does. Only this folder joins the parts, through their methods.
//!
//! A call enters in `inputs`, `permissions` holds it to its token, and `calls` runs it.
//! It is answered, or `parking` files it until
//! `wakeups` runs it again. Every change to an entry goes through `entries`.
//! What takes more than a step is left to `background`, and `searches` keeps that out of sight.

mod announcements;
mod arrangements;
mod background;
mod bulk;
mod calls;
mod checked;
mod clock;
mod commit;
mod conditions;
mod connections;
mod deadlocks;
mod deliveries;
mod distant_deadlocks;
mod entries;
mod inputs;
mod inspect;
mod jobs;
mod layout;
mod leases;
mod lists;
mod lookups;
mod memory;
mod parking;
mod permissions;
mod recovery;
mod registrations;
mod releases;
mod routing;
mod scans;
mod searches;
mod skipping;
mod state;
mod step;
mod tokens;
mod transactions;
mod wakeups;

pub use checked::CheckedEntries;
pub use state::Engine;
#[cfg(test)]
pub use state::Note;
