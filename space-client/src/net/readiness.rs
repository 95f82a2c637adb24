//! Waits until a socket has datagrams, or room for them.
//!
//! tokio's own socket is watched for room at all times. The kernel then reports room after each
//! datagram that is sent, which wakes the runtime for nothing.

use std::io;
use std::net::UdpSocket;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::Interest;
#[cfg(unix)]
use tokio::io::unix::AsyncFd;

/// A socket that is watched only for datagrams, where the system allows that.
#[derive(Debug)]
pub(super) struct Watched(#[cfg(unix)] AsyncFd<UdpSocket>, #[cfg(not(unix))] tokio::net::UdpSocket);

#[cfg(unix)]
impl Watched {
    #[allow(
        deprecated,
        reason = "it is sound for a socket that owns its handle, and what replaces it is unsafe"
    )]
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        AsyncFd::with_interest(socket, Interest::READABLE).map(Self)
    }

    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.poll_read_ready(context).map_ok(drop)
    }

    /// After `WouldBlock`, the socket is not readable until the next datagram comes.
    pub fn try_read(&self, read: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.0.try_io(Interest::READABLE, |_| read())
    }
}

#[cfg(not(unix))]
impl Watched {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        tokio::net::UdpSocket::from_std(socket).map(Self)
    }

    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.poll_recv_ready(context)
    }

    pub fn try_read(&self, read: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.0.try_io(Interest::READABLE, read)
    }
}

impl Watched {
    pub fn socket(&self) -> SockRef<'_> {
        SockRef::from(&self.0)
    }

    /// Watches a second handle for as long as this takes. It may end early. Dropping it changes nothing.
    pub async fn room(&self) {
        let handle = self.socket().try_clone();
        match handle.and_then(|handle| tokio::net::UdpSocket::from_std(handle.into())) {
            Ok(second) => _ = second.writable().await,
            // A process that has run out of handles must still be able to send.
            Err(_) => tokio::time::sleep(Duration::from_millis(1)).await,
        }
    }
}
