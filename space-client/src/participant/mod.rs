//! An application's own resource as a participant in transactions.

mod enrolment;
mod resource;
mod responder;
mod watchlist;

pub use enrolment::Enrolment;
pub use resource::{Participant, ParticipantError};
