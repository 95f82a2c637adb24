//! The UDP socket under both ends.
//!
//! quinn's own reads until the kernel refuses, which doubles the reads of a lone call.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use socket2::{Domain, Protocol, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// The kernel's default drops packets in a burst. It grants less if its maximum is lower.
const BUFFER_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(super) struct Socket {
    udp: UdpSocket,
    offloads: UdpSocketState,
}

impl Socket {
    /// On `[::]` it takes IPv4 too.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket =
            socket2::Socket::new(Domain::for_address(address), Type::DGRAM, Some(Protocol::UDP))?;
        let dual_stack = if address.is_ipv6() { socket.set_only_v6(false) } else { Ok(()) };
        let tuning = [
            dual_stack,
            socket.set_recv_buffer_size(BUFFER_BYTES),
            socket.set_send_buffer_size(BUFFER_BYTES),
        ];
        for error in tuning.into_iter().filter_map(Result::err) {
            tracing::debug!(%error, "a socket option was refused");
        }
        socket.bind(&address.into())?;
        // This also makes the socket non-blocking.
        let offloads = UdpSocketState::new((&socket).into())?;
        Ok(Self { udp: UdpSocket::from_std(socket.into())?, offloads })
    }
}

impl AsyncUdpSocket for Socket {
    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut count = 0;
        while count == 0 {
            ready!(self.udp.poll_recv_ready(context))?;
            // An error concerns one datagram, which anyone can have sent. It must not end the endpoint.
            let _ = self.udp.try_io(Interest::READABLE, || {
                count = self.offloads.recv((&self.udp).into(), buffers, metas)?;
                // With buffers to spare the queue is empty, and epoll reports the next datagram.
                let is_drained = cfg!(target_os = "linux") && count < buffers.len();
                if is_drained { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
        }
        Poll::Ready(Ok(count))
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.udp.try_io(Interest::WRITABLE, || self.offloads.send((&self.udp).into(), transmit))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(RoomToSend { socket: self, wait: None })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.udp.local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.offloads.may_fragment()
    }

    fn max_transmit_segments(&self) -> usize {
        self.offloads.max_gso_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.offloads.gro_segments()
    }
}

/// Each connection has its own, since `poll_send_ready` would wake only the last to ask.
struct RoomToSend {
    socket: Arc<Socket>,
    wait: Option<Pin<Box<dyn Future<Output = io::Result<()>> + Send + Sync>>>,
}

impl UdpPoller for RoomToSend {
    fn poll_writable(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, wait } = &mut *self;
        if socket.udp.try_io(Interest::WRITABLE, || Ok(())).is_err() {
            let socket = Arc::clone(socket);
            let wait = wait.insert(Box::pin(async move { socket.udp.writable().await }));
            ready!(wait.as_mut().poll(context))?;
        }
        *wait = None;
        Poll::Ready(Ok(()))
    }
}

impl std::fmt::Debug for RoomToSend {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RoomToSend").finish_non_exhaustive()
    }
}
