//! A UDP relay on loopback that drops, delays, throttles and cuts.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::link::{Direction, Link, seeded};

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// The share of packets that are lost, in each direction.
    pub loss: f64,
    /// Each packet waits up to this long, which also reorders them.
    pub jitter: Duration,
    /// Toward the clients.
    pub bytes_per_second: Option<f64>,
    pub cut: Cut,
    pub link: Option<Link>,
    /// Packets from and to this address do not go over the link.
    pub near: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Cut {
    #[default]
    None,
    Both,
    /// Calls arrive and replies do not.
    Replies,
    /// The same until a client starts a new connection, and for the old one for good.
    RepliesUntilRedial,
}

struct State {
    faults: Faults,
    rng: fastrand::Rng,
    busy_until: Instant,
    redials: usize,
    /// The ids that clients have sent to, and those of them that are cut off.
    connection_ids: [HashSet<Vec<u8>>; 2],
    /// Calls, then replies.
    directions: [Direction; 2],
    carried: usize,
    /// Is given a client's address, and whether the packet is a reply.
    passes: Box<dyn Fn(IpAddr, bool) -> bool + Send>,
}

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    _task: JoinSet<()>,
}

impl Relay {
    pub async fn over(link: Link, server: SocketAddr) -> Self {
        let relay = Self::start(server).await;
        relay.set_link(link);
        relay
    }

    pub async fn start(server: SocketAddr) -> Self {
        Self::filtering(server, |_, _| true).await
    }

    /// `passes` is given the addresses that a packet comes from and goes to.
    pub async fn filtering(
        server: SocketAddr,
        passes: impl Fn(IpAddr, IpAddr) -> bool + Send + 'static,
    ) -> Self {
        let front = Arc::new(bind((server.ip(), 0).into()));
        let passes = move |client, is_reply| {
            if is_reply { passes(server.ip(), client) } else { passes(client, server.ip()) }
        };
        let state = State {
            faults: Faults::default(),
            rng: seeded(),
            busy_until: Instant::now(),
            redials: 0,
            connection_ids: Default::default(),
            directions: [Direction::new(), Direction::new()],
            carried: 0,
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

    pub fn set_link(&self, link: Link) {
        self.state.lock().unwrap().faults.link = Some(link);
    }

    /// The bytes of all packets that it has been sent.
    pub fn carried(&self) -> usize {
        self.state.lock().unwrap().carried
    }

    /// How often a new connection has ended a cut.
    pub fn redials(&self) -> usize {
        self.state.lock().unwrap().redials
    }
}

impl State {
    /// When to pass a packet on, or `None` to drop it.
    fn fate(&mut self, packet: &[u8], client: SocketAddr, is_reply: bool) -> Option<Instant> {
        // The highest bit marks the long header of a handshake.
        self.carried += packet.len();
        let (is_handshake, [known, cut_off]) = (packet[0] & 0x80 != 0, &mut self.connection_ids);
        if !is_reply && is_handshake && self.faults.cut == Cut::RepliesUntilRedial {
            (self.faults.cut, self.redials) = (Cut::None, self.redials + 1);
            cut_off.extend(known.drain());
        } else if let Some(id) = packet.get(1..9).filter(|_| !is_reply && !is_handshake) {
            if cut_off.contains(id) {
                return None;
            }
            known.insert(id.to_vec());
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
            if queue > Duration::from_millis(10) {
                return None;
            }
            self.busy_until =
                Instant::now() + queue + Duration::from_secs_f64(packet.len() as f64 / rate);
        }
        let arrival = match &self.faults.link.filter(|_| self.faults.near != Some(client.ip())) {
            Some(link) => {
                self.directions[usize::from(is_reply)].arrival(link, packet.len(), &mut self.rng)?
            }
            None => Instant::now(),
        };

        Some(arrival + self.faults.jitter.mul_f64(self.rng.f64()))
    }
}

type Packet = (Arc<UdpSocket>, Vec<u8>, SocketAddr);
type Delayed = mpsc::UnboundedSender<(Instant, Packet)>;

async fn relay_calls(front: Arc<UdpSocket>, server: SocketAddr, state: Arc<Mutex<State>>) {
    let (mut backs, mut tasks, mut buffer) = (HashMap::new(), JoinSet::new(), vec![0; 1 << 16]);
    let (delayed, to_send) = mpsc::unbounded_channel();
    tasks.spawn(send_when_due(to_send));
    while let Ok((len, client)) = front.recv_from(&mut buffer).await {
        if let std::collections::hash_map::Entry::Vacant(vacant) = backs.entry(client) {
            let back = vacant.insert(Arc::new(bind(([127, 0, 0, 1], 0).into())));
            tasks.spawn(relay_replies(
                Arc::clone(back),
                Arc::clone(&front),
                client,
                Arc::clone(&state),
                delayed.clone(),
            ));
        }
        let fate = state.lock().unwrap().fate(&buffer[..len], client, false);
        forward(fate, &delayed, &backs[&client], &buffer[..len], server).await;
    }
}

async fn relay_replies(
    back: Arc<UdpSocket>,
    front: Arc<UdpSocket>,
    client: SocketAddr,
    state: Arc<Mutex<State>>,
    delayed: Delayed,
) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok((len, _)) = back.recv_from(&mut buffer).await {
        let fate = state.lock().unwrap().fate(&buffer[..len], client, true);
        forward(fate, &delayed, &front, &buffer[..len], client).await;
    }
}

async fn forward(
    fate: Option<Instant>,
    delayed: &Delayed,
    socket: &Arc<UdpSocket>,
    packet: &[u8],
    to: SocketAddr,
) {
    match fate {
        None => {}
        Some(due) if due <= Instant::now() => drop(socket.send_to(packet, to).await),
        Some(due) => drop(delayed.send((due, (Arc::clone(socket), packet.to_vec(), to)))),
    }
}

/// With a timer each, packets that fall due together would change places.
async fn send_when_due(mut incoming: mpsc::UnboundedReceiver<(Instant, Packet)>) {
    let mut waiting = BTreeMap::<_, Packet>::new();
    for number in 0_u64.. {
        while let Some(next) = waiting
            .first_entry()
            .filter(|next| matches!(next.key(), (due, _) if *due <= Instant::now()))
        {
            let (socket, packet, to) = next.remove();
            let _ = socket.send_to(&packet, to).await;
        }
        let next: Option<&(Instant, u64)> = waiting.keys().next();
        let next = next.map_or(Instant::now() + Duration::from_secs(60), |(due, _)| *due);
        match tokio::time::timeout_at(next, incoming.recv()).await {
            Ok(Some((due, packet))) => drop(waiting.insert((due, number), packet)),
            Ok(None) => return,
            Err(_) => {}
        }
    }
}

/// With the kernel's small default buffer, the relay would lose packets of its own accord.
fn bind(address: SocketAddr) -> UdpSocket {
    let socket = std::net::UdpSocket::bind(address).unwrap();
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20);
    socket.set_nonblocking(true).unwrap();
    UdpSocket::from_std(socket).unwrap()
}
