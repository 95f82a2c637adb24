//! The client's QUIC, and the parts of it that the server shares.

mod dial;
mod driver;
mod link;
mod search;
mod socket;
mod tls;
mod transport;
mod url;

pub(crate) use dial::Dialer;
pub use dial::dial_for;
pub(crate) use driver::ConnectionDriver;
pub use link::{LinkError, Receiver, Sender, close};
pub use tls::{Pin, client_config, provider};
pub use transport::{RECEIVE_WINDOW, SIDE_STREAMS, endpoint, transport};
pub use url::{SpaceUrl, check_address};
