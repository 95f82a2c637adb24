//! Owns what is known of clients: who is there, their receipts, the tokens that let them in, their rights, and
//! where they are to send each entry.
//!
//! It may read the `store`.

mod admission;
mod client;
mod credentials;
mod named_tokens;
mod offers;
mod placement;
mod receipts;
mod rights;
mod table;

pub use admission::{ClientProfile, ConnectRequest, Rejection};
pub use client::{Departure, Liveness};
pub use credentials::{Credentials, Keyring, Tokens};
pub use named_tokens::{NamedTokens, StoredToken, digest_of};
pub use placement::{Layout, Placement, SERIAL_BLOCK};
pub use receipts::{Receipt, ReceiptKind};
pub use rights::Rights;
pub use table::{CallStatus, Clients};
