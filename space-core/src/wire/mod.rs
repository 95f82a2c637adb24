//! The messages between a client and a server, and how they are put into bytes.
//!
//! Postcard numbers an enum's variants by position, so new variants go last.

mod convert;
mod dictionary;
mod frame;
mod greeting;
mod limits;
mod message;
mod op;
mod operator;
mod option;
mod participation;
mod rights;
mod routes;
mod shortcut;
mod span;
mod stream;
mod varint;

pub use crate::decision::MAX_PARTICIPANTS;
pub use dictionary::{ReceivedNames, SentNames, WireEntry, WireTemplate};
pub use frame::{Malformed, peek_frame};
pub use greeting::*;
pub use limits::*;
pub use message::*;
pub use op::*;
pub use operator::*;
pub use option::*;
pub use participation::*;
pub use rights::*;
pub use routes::*;
pub use span::*;
pub use stream::*;
