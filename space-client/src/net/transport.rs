//! The QUIC and UDP settings of both ends.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use quinn::{TransportConfig, VarInt};
use socket2::{Domain, Protocol, Socket, Type};

/// How many large messages may be under way at once, in each direction.
pub const SIDE_STREAMS: u32 = 8;

const STREAM_WINDOW: u32 = 2 << 20;

/// Enough for every stream at once, so that large messages cannot starve the main stream.
pub const RECEIVE_WINDOW: u32 = (SIDE_STREAMS + 4) * STREAM_WINDOW;

const IDLE_TIMEOUT_MS: u32 = 10_000;

/// The kernel's default drops packets in a burst. It grants less if its maximum is lower.
const SOCKET_BUFFER: usize = 4 << 20;

/// The settings that both ends start from.
pub fn transport() -> TransportConfig {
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
        .datagram_receive_buffer_size(None);
    config
}

/// Binds a UDP socket with large buffers. On `[::]` it takes IPv4 too.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, Some(Protocol::UDP))?;
    let dual_stack = if address.is_ipv6() { socket.set_only_v6(false) } else { Ok(()) };
    let tuning = [
        dual_stack,
        socket.set_recv_buffer_size(SOCKET_BUFFER),
        socket.set_send_buffer_size(SOCKET_BUFFER),
    ];
    for error in tuning.into_iter().filter_map(Result::err) {
        tracing::debug!(%error, "a socket option was refused");
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}
