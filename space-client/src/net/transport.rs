//! The QUIC settings of both ends.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::{
    AckFrequencyConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig,
    TransportConfig, VarInt,
};

use super::congestion;
use super::runtime::Runtime;
use super::socket::Socket;

/// How many large messages may be under way at once, in each direction.
pub const SIDE_STREAMS: u32 = 8;

pub const STREAM_WINDOW: u32 = 2 << 20;

/// Enough for every stream at once, so that large messages cannot starve the others.
pub const RECEIVE_WINDOW: u32 = (SIDE_STREAMS + 4) * STREAM_WINDOW;

const IDLE_TIMEOUT_MS: u32 = 25_000;

/// Loopback and jumbo frames carry more than quinn tries by default. Ten of these fit one system call.
const LARGEST_DATAGRAM: u16 = 6400;

/// The only datagrams are a server's pulses, which are counted and never read.
const PULSE_BUFFER: usize = 128;

/// The settings that both ends start from.
pub fn transport() -> TransportConfig {
    let (mut discovery, mut acknowledgements) =
        (MtuDiscoveryConfig::default(), AckFrequencyConfig::default());
    discovery.upper_bound(LARGEST_DATAGRAM);
    // Acknowledgements can mostly ride on the next calls or replies, instead of waking the peer.
    acknowledgements
        .ack_eliciting_threshold(8_u32.into())
        .max_ack_delay(Some(Duration::from_millis(5)));
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(0_u32.into())
        .max_concurrent_uni_streams(SIDE_STREAMS.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(RECEIVE_WINDOW.into())
        .send_window(RECEIVE_WINDOW.into())
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        // The default of 333 ms makes a lost first packet cost a whole second.
        .initial_rtt(Duration::from_millis(100))
        .congestion_controller_factory(Arc::new(congestion::Factory))
        .mtu_discovery_config(Some(discovery))
        .ack_frequency_config(Some(acknowledgements))
        .datagram_receive_buffer_size(Some(PULSE_BUFFER));
    config
}

/// Binds an endpoint that can receive the largest datagrams that a path may turn out to carry.
pub fn endpoint(
    address: SocketAddr,
    mut config: EndpointConfig,
    server: Option<ServerConfig>,
) -> io::Result<Endpoint> {
    config.max_udp_payload_size(LARGEST_DATAGRAM).expect("the size is within QUIC's range");
    Endpoint::new_with_abstract_socket(
        config,
        server,
        Arc::new(Socket::bind(address)?),
        Arc::new(Runtime),
    )
}
