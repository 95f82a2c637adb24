//! The client's QUIC, and the parts of it that the server shares.

mod certificates;
mod congestion;
mod dial;
mod driver;
mod incoming;
mod intake;
mod link;
mod outgoing;
mod readiness;
mod receiver;
mod runtime;
mod search;
mod sender;
mod side;
mod silence;
mod skipped;
mod socket;
mod tls;
mod transport;

pub use crate::pin::Pin;
pub use crate::url::check_address;
pub use crate::wake_flag::when_woken;
pub use certificates::{certificates_in, private_key_in};
pub(crate) use dial::Dialer;
pub use dial::dial_for;
pub(crate) use driver::ConnectionDriver;
pub use intake::{Allowance, Intake};
pub use link::{LinkError, Streams, alpn, close};
pub use receiver::{Reading, Receiver};
pub use sender::{Sender, Unsent};
pub use side::Transfers;
pub use tls::{client_config, provider};
pub use transport::{RECEIVE_WINDOW, SIDE_STREAMS, STREAM_WINDOW, endpoint, transport};
