//! A UDP relay on loopback that drops, delays, throttles and cuts.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::support::*;

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// The share of packets that are lost, in each direction.
    pub loss: f64,
    /// Each packet waits up to this long, which also reorders them.
    pub jitter: Duration,
    /// Toward the clients.
    pub bytes_per_second: Option<f64>,
    pub cut: Cut,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Cut {
    #[default]
    None,
    Both,
    /// Calls arrive and replies do not.
    Replies,
    /// The same, until a client starts a new connection.
    RepliesUntilRedial,
}

struct State {
    faults: Faults,
    rng: fastrand::Rng,
    busy_until: Instant,
    redials: usize,
    /// Is given a client's address, and whether the packet is a reply.
    passes: Box<dyn Fn(IpAddr, bool) -> bool + Send>,
}

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    _task: JoinSet<()>,
}

impl Relay {
    pub async fn start(server: SocketAddr) -> Self {
        Self::filtering(server, |_, _| true).await
    }

    /// `passes` is given the addresses that a packet comes from and goes to.
    pub async fn filtering(
        server: SocketAddr,
        passes: impl Fn(IpAddr, IpAddr) -> bool + Send + 'static,
    ) -> Self {
        let front = Arc::new(UdpSocket::bind((server.ip(), 0)).await.unwrap());
        let passes = move |client, is_reply| {
            if is_reply { passes(server.ip(), client) } else { passes(client, server.ip()) }
        };
        let state = State {
            faults: Faults::default(),
            rng: seeded(),
            busy_until: Instant::now(),
            redials: 0,
            passes: Box::new(passes),
        };
        let (address, state) = (front.local_addr().unwrap(), Arc::new(Mutex::new(state)));
        Self {
            address,
            _task: JoinSet::from_iter([relay_calls(front, server, Arc::clone(&state))]),
            state,
        }
    }

    pub fn set(&self, faults: Faults) {
        self.state.lock().unwrap().faults = faults;
    }

    pub fn cut(&self, cut: Cut) {
        self.state.lock().unwrap().faults.cut = cut;
    }

    /// How often a new connection has ended a cut.
    pub fn redials(&self) -> usize {
        self.state.lock().unwrap().redials
    }
}

impl State {
    /// How long to hold a packet, or `None` to drop it.
    fn fate(&mut self, packet: &[u8], client: SocketAddr, is_reply: bool) -> Option<Duration> {
        // The highest bit marks the long header of a handshake.
        if !is_reply && packet[0] & 0x80 != 0 && self.faults.cut == Cut::RepliesUntilRedial {
            (self.faults.cut, self.redials) = (Cut::None, self.redials + 1);
        }
        if self.faults.cut == Cut::Both
            || !(self.passes)(client.ip(), is_reply)
            || is_reply && self.faults.cut != Cut::None
            || self.rng.f64() < self.faults.loss
        {
            return None;
        }
        let queue = self.busy_until.saturating_duration_since(Instant::now());
        if let Some(rate) = self.faults.bytes_per_second.filter(|_| is_reply) {
            if queue > ms(10) {
                return None;
            }
            self.busy_until =
                Instant::now() + queue + Duration::from_secs_f64(packet.len() as f64 / rate);
        }
        Some(self.faults.jitter.mul_f64(self.rng.f64()))
    }
}

async fn relay_calls(front: Arc<UdpSocket>, server: SocketAddr, state: Arc<Mutex<State>>) {
    let (mut backs, mut tasks, mut buffer) = (HashMap::new(), JoinSet::new(), vec![0; 1 << 16]);
    while let Ok((len, client)) = front.recv_from(&mut buffer).await {
        if let std::collections::hash_map::Entry::Vacant(vacant) = backs.entry(client) {
            let back = vacant.insert(Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap()));
            tasks.spawn(relay_replies(
                Arc::clone(back),
                Arc::clone(&front),
                client,
                Arc::clone(&state),
            ));
        }
        let fate = state.lock().unwrap().fate(&buffer[..len], client, false);
        forward(fate, &backs[&client], &buffer[..len], server).await;
    }
}

async fn relay_replies(
    back: Arc<UdpSocket>,
    front: Arc<UdpSocket>,
    client: SocketAddr,
    state: Arc<Mutex<State>>,
) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok((len, _)) = back.recv_from(&mut buffer).await {
        let fate = state.lock().unwrap().fate(&buffer[..len], client, true);
        forward(fate, &front, &buffer[..len], client).await;
    }
}

async fn forward(fate: Option<Duration>, socket: &Arc<UdpSocket>, packet: &[u8], to: SocketAddr) {
    match fate {
        None => {}
        Some(Duration::ZERO) => drop(socket.send_to(packet, to).await),
        Some(delay) => {
            let (socket, packet) = (Arc::clone(socket), packet.to_vec());
            tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                socket.send_to(&packet, to).await
            });
        }
    }
}
