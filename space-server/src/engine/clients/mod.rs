//! Owns what is known of clients: who is there, their receipts, and the tokens that let them in.
//!
//! It may read the `store`.

mod admission;
mod client;
mod credentials;
mod receipts;
mod table;

pub use admission::{ClientProfile, ConnectRequest, Rejection};
pub use client::{Departure, Liveness};
pub use credentials::{Credentials, Keyring, Tokens};
pub use receipts::{Receipt, ReceiptKind};
pub use table::{CallStatus, Clients};
