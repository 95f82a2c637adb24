//! The UDP socket under both ends.
//!
//! quinn's own reads until the kernel refuses, which doubles the reads of a lone call.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll, ready};

use quinn::udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use socket2::{Domain, Protocol, Type};
use tokio::sync::Notify;
use tokio::sync::futures::OwnedNotified;

use super::readiness::Watched;

/// The kernel's default drops packets in a burst. It grants less if its maximum is lower.
const BUFFER_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(super) struct Socket {
    udp: Watched,
    offloads: UdpSocketState,
    /// The address that it is bound to, if the socket itself marks its datagrams as quinn mostly would.
    marks_from: Option<IpAddr>,
    /// Whether a send has been refused, and there has been no room since.
    is_full: AtomicBool,
    is_watched: AtomicBool,
    has_room: Arc<Notify>,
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
        let marks = cfg!(target_os = "linux")
            && address.is_ipv4()
            && socket.set_tos_v4(EcnCodepoint::Ect0 as u32).is_ok();
        Ok(Self {
            udp: Watched::new(socket.into())?,
            offloads,
            marks_from: marks.then_some(address.ip()),
            is_full: false.into(),
            is_watched: false.into(),
            has_room: Arc::default(),
        })
    }

    /// In a task of its own, since a connection that waits may end and never be polled again.
    fn watch_for_room(self: &Arc<Self>) {
        if !self.is_watched.swap(true, SeqCst) {
            let socket = Arc::clone(self);
            tokio::spawn(async move {
                socket.udp.room().await;
                socket.is_full.store(false, Relaxed);
                socket.is_watched.store(false, SeqCst);
                socket.has_room.notify_waiters();
            });
        }
    }

    /// Whether it can go without options, which the kernel would have to copy and check.
    fn is_plain(&self, transmit: &Transmit<'_>) -> bool {
        transmit.segment_size.is_none()
            && transmit.ecn == Some(EcnCodepoint::Ect0)
            && self.marks_from.is_some_and(|own| transmit.src_ip.is_none_or(|from| from == own))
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
            ready!(self.udp.poll_readable(context))?;
            // An error concerns one datagram, which anyone can have sent. It must not end the endpoint.
            let _ = self.udp.try_read(|| {
                count = self.offloads.recv((&*self.udp.socket()).into(), buffers, metas)?;
                // With buffers to spare the queue is empty, and epoll reports the next datagram.
                let is_drained = cfg!(target_os = "linux") && count < buffers.len();
                if is_drained { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
        }
        Poll::Ready(Ok(count))
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let socket = self.udp.socket();
        if self.is_plain(transmit)
            && socket.send_to(transmit.contents, &transmit.destination.into()).is_ok()
        {
            return Ok(());
        }
        // This knows what to make of each error, and passes on only `WouldBlock`.
        let sent = self.offloads.send((&*socket).into(), transmit);
        sent.inspect_err(|_| self.is_full.store(true, Relaxed))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(RoomToSend { socket: self, wait: None })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        let address = self.udp.socket().local_addr()?.as_socket();
        address.ok_or_else(|| ErrorKind::AddrNotAvailable.into())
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

/// One connection's wait. All share one watch, which takes a file handle.
struct RoomToSend {
    socket: Arc<Socket>,
    wait: Option<Pin<Box<OwnedNotified>>>,
}

impl UdpPoller for RoomToSend {
    fn poll_writable(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, wait } = &mut *self;
        if wait.is_none() && socket.is_full.load(Relaxed) {
            *wait = Some(Box::pin(Arc::clone(&socket.has_room).notified_owned()));
            socket.watch_for_room();
        }
        if let Some(room) = wait {
            ready!(room.as_mut().poll(context));
            *wait = None;
        }
        Poll::Ready(Ok(()))
    }
}

impl std::fmt::Debug for RoomToSend {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RoomToSend").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    fn bind() -> Arc<Socket> {
        Arc::new(Socket::bind(([127, 0, 0, 1], 0).into()).unwrap())
    }

    #[tokio::test]
    async fn a_datagram_is_marked_as_quinn_asks_whichever_way_it_is_sent() {
        let (from, to) = (bind(), bind());
        for ecn in [Some(EcnCodepoint::Ect0), None, Some(EcnCodepoint::Ect1)] {
            let destination = to.local_addr().unwrap();
            from.try_send(&Transmit {
                destination,
                ecn,
                contents: b"abc",
                segment_size: None,
                src_ip: None,
            })
            .unwrap();
            let (mut buffer, mut metas) = ([0; 8], [RecvMeta::default()]);
            let received = poll_fn(|context| {
                to.poll_recv(context, &mut [IoSliceMut::new(&mut buffer)], &mut metas)
            });
            assert_eq!(received.await.unwrap(), 1);
            assert_eq!((&buffer[..metas[0].len], metas[0].ecn), (&b"abc"[..], ecn));
        }
    }

    #[tokio::test]
    async fn the_connections_of_a_full_socket_share_one_watch_and_all_go_on() {
        let socket = bind();
        let mut rooms = Vec::from_iter((0..50).map(|_| Arc::clone(&socket).create_io_poller()));
        for is_full in [false, true, true] {
            socket.is_full.store(is_full, Relaxed);
            for room in &mut rooms {
                let at_once = poll_fn(|context| Poll::Ready(room.as_mut().poll_writable(context)));
                assert_eq!(at_once.await.is_pending(), is_full);
            }
            let watches = tokio::runtime::Handle::current().metrics().num_alive_tasks();
            assert_eq!(watches, usize::from(is_full));
            for room in rooms.iter_mut().rev() {
                poll_fn(|context| room.as_mut().poll_writable(context)).await.unwrap();
            }
        }
    }
}
