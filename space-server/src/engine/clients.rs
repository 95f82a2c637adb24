//! Who is connected, who may come back, and who has shown signs of life.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};
use std::time::Duration;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use slab::Slab;
use space_core::__private::{
    Access, ClientId, ClientMessage, Failure, Reply, RequestId, Serial, ServerMessage, Span,
};

use super::deliveries::Receipt;
use super::effects::{Effect, Member, Urgency};
use super::line::Line;
use super::time::{Schedule, Time};
use super::{Engine, WaiterId};

/// A client that has done more than ping this recently gets an entry without an offer.
const RECENTLY: Duration = Duration::from_millis(50);

/// A waiting client pings each second, so one that is quiet for this long is not even offered one.
const SILENCE: Duration = Duration::from_secs(2);

/// A client may notice the loss of a connection this much later than the server.
const RETENTION_MARGIN: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClientKey(pub u64);

/// A client that has shown a good token.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub id: ClientId,
    pub access: Access,
    pub resume: bool,
    /// `None` for a client in this process, which cannot die alone and never reconnects.
    pub retry_window: Option<Span>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// With the members' addresses, for a client that may know them.
    NotLeader(Vec<String>),
    Forgotten,
    WrongToken,
    /// The client id was first used with the other token.
    OtherToken,
    /// The limit on connections, which has been reached.
    Full(usize),
    Stopping,
}

/// How sure it is that a client is alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Active,
    Quiet,
    Silent,
}

#[derive(Debug)]
pub struct Client {
    pub member: Member,
    /// When it is forgotten. `NEVER` while it is connected.
    forget_at: Time,
    active_until: Time,
    alive_until: Time,
    /// No call with a greater id has been admitted.
    pub latest_request: RequestId,
    /// Large calls that have been announced, and are on their way.
    pub expected: BTreeSet<RequestId>,
    pub waiting: BTreeMap<RequestId, WaiterId>,
    /// How many of those count toward the `blocked_calls` limit.
    pub blocked: usize,
    /// Those that have a match, but are passed over until the client is heard from.
    pub passed_over: BTreeSet<WaiterId>,
    pub receipts: Line<RequestId, Receipt>,
    pub registrations: BTreeSet<Serial>,
    /// The open transactions that it began.
    pub transactions: Line<Serial>,
    pub reserved: Line<Serial>,
}

impl Client {
    pub fn liveness(&self, now: Time) -> Liveness {
        if self.member.retry_window.is_none() || now <= self.active_until {
            Liveness::Active
        } else if now <= self.alive_until {
            Liveness::Quiet
        } else {
            Liveness::Silent
        }
    }

    pub fn is_away(&self) -> bool {
        self.forget_at != Time::NEVER
    }

    pub fn pop_receipt(
        &mut self,
        first: RequestId,
        last: RequestId,
    ) -> Option<(RequestId, Receipt)> {
        // Calls are mostly acknowledged in order, which needs no search.
        match self.receipts.first_key()? {
            oldest if oldest > last || first > last => None,
            oldest if oldest >= first => self.receipts.pop_first(),
            _ => {
                let request = self.receipts.from(first).next().filter(|(next, _)| *next <= last)?.0;
                Some((request, self.receipts.remove(request)?))
            }
        }
    }

    pub fn mark_silent(&mut self) {
        (self.active_until, self.alive_until) = (Time(0), Time(0));
    }
}

#[derive(Debug, Default)]
pub struct Clients {
    known: Slab<Client>,
    places: HashMap<ClientKey, usize>,
    /// The place of the client that was last heard from, which each call needs many times.
    speaker: Option<(ClientKey, usize)>,
    keys: BTreeMap<ClientId, ClientKey>,
    last_key: u64,
    pub away: Schedule<ClientKey>,
}

impl Clients {
    pub fn len(&self) -> usize {
        self.known.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientKey, &Client)> {
        self.keys.values().map(|key| (*key, &self[*key]))
    }

    pub fn add(&mut self, key: ClientKey, member: Member) {
        self.last_key = self.last_key.max(key.0);
        let client = Client {
            member,
            forget_at: Time::NEVER,
            active_until: Time(0),
            alive_until: Time(0),
            latest_request: RequestId(0),
            reserved: Line::default(),
            expected: BTreeSet::new(),
            waiting: BTreeMap::new(),
            blocked: 0,
            passed_over: BTreeSet::new(),
            receipts: Line::default(),
            registrations: BTreeSet::new(),
            transactions: Line::default(),
        };
        self.places.insert(key, self.known.insert(client));
        self.keys.insert(member.id, key);
    }

    fn remove(&mut self, key: ClientKey) -> Option<Client> {
        self.speaker = None;
        let client = self.known.remove(self.places.remove(&key)?);
        self.keys.remove(&client.member.id);
        Some(client)
    }

    #[inline]
    fn place(&self, key: ClientKey) -> Option<usize> {
        match self.speaker {
            Some((speaker, place)) if speaker == key => Some(place),
            _ => self.places.get(&key).copied(),
        }
    }

    fn set_forget_at(&mut self, key: ClientKey, time: Time) {
        if let Some(place) = self.place(key) {
            self.away.change(&mut self.known[place].forget_at, time, key);
        }
    }
}

const FORGOTTEN: &str = "nothing refers to a client once it is forgotten";

impl Index<ClientKey> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, key: ClientKey) -> &Client {
        &self.known[self.place(key).expect(FORGOTTEN)]
    }
}

impl IndexMut<ClientKey> for Clients {
    #[inline]
    fn index_mut(&mut self, key: ClientKey) -> &mut Client {
        let place = self.place(key).expect(FORGOTTEN);
        &mut self.known[place]
    }
}

impl Engine {
    /// Admits a client and welcomes it. Its earlier connection, if any, must carry nothing more.
    pub fn handle_connect(&mut self, now: Time, arrival: Arrival) -> Result<ClientKey, Rejection> {
        self.advance(now);
        let known = self.clients.keys.get(&arrival.id).copied();
        let replaces_a_connection =
            known.is_some_and(|key| self.clients[key].forget_at == Time::NEVER);
        let is_full = self.clients.len() - self.clients.away.len() >= self.limits.connections;
        let key = match known {
            Some(key) if self.clients[key].member.access != arrival.access => {
                return Err(Rejection::OtherToken);
            }
            None if arrival.resume => return Err(Rejection::Forgotten),
            _ if is_full && !replaces_a_connection && arrival.retry_window.is_some() => {
                return Err(Rejection::Full(self.limits.connections));
            }
            Some(key) => key,
            None => {
                let Arrival { id, access, retry_window, .. } = arrival;
                let (key, member) =
                    (ClientKey(self.clients.last_key + 1), Member { id, access, retry_window });
                self.clients.add(key, member);
                self.recorder.record(Urgency::BeforeReplies, || Effect::Joined(key, member));
                key
            }
        };
        self.clients.set_forget_at(key, Time::NEVER);
        // An answer without a receipt could cross the same call's resend, which would then run again.
        self.drop_unanswered(key);
        self.output.push((key, ServerMessage::Welcome(self.welcome())));
        if !self.addresses.is_empty() {
            self.output.push((key, ServerMessage::Members(self.addresses.clone())));
        }
        self.repeat_recalls(key);
        self.wake_waiters();
        Ok(key)
    }

    /// Tells all clients where else the space may turn up.
    pub fn handle_addresses(&mut self, addresses: Vec<String>) {
        if addresses != self.addresses {
            self.output.extend(
                self.clients
                    .iter()
                    .map(|(key, _)| (key, ServerMessage::Members(addresses.clone()))),
            );
            self.addresses = addresses;
        }
    }

    /// Drops a client's waiting calls, which it will send again, and starts its retry window.
    pub fn handle_disconnect(&mut self, now: Time, key: ClientKey) {
        self.advance(now);
        let Some(place) = self.clients.place(key) else { return };
        if let Some(window) = self.clients.known[place].member.retry_window {
            let window = window.min(self.limits.retry_window.into());
            // Even the longest window must end, or the client would count as connected.
            self.clients.set_forget_at(
                key,
                self.now.after(window).after(RETENTION_MARGIN).min(Time(u64::MAX - 1)),
            );
            self.drop_unanswered(key);
        } else {
            self.forget(key);
        }
        if self.clients.away.len() > self.limits.connections
            && let Some(soonest) = self.clients.away.pop_due(Time::NEVER)
        {
            self.forget(soonest);
        }
        self.wake_waiters();
    }

    /// Notes a sign of life. False if the client has been forgotten.
    pub(super) fn hear(&mut self, key: ClientKey, message: &ClientMessage) -> bool {
        let Some(place) = self.clients.place(key) else { return false };
        self.clients.speaker = Some((key, place));
        let client = &mut self.clients.known[place];
        client.alive_until = self.now.after(SILENCE);
        // Counting pings would give a killed client a 50 ms chance in each second to swallow an entry.
        if !matches!(message, ClientMessage::Ping) {
            client.active_until = self.now.after(RECENTLY);
        }
        if !client.passed_over.is_empty() {
            self.waiters.to_retry.extend(&client.passed_over);
        }
        true
    }

    /// A client that says goodbye has in effect dropped its handles, which aborts what it began.
    pub(super) fn dismiss(&mut self, key: ClientKey) {
        let begun: Vec<_> = self.clients[key].transactions.iter().copied().collect();
        for (serial, ()) in begun {
            self.abort_if_active(serial);
        }
        self.forget(key);
        self.output.push((key, ServerMessage::Farewell));
    }

    /// Ends all that a client holds. Takes that it has not acknowledged become final.
    pub(super) fn forget(&mut self, key: ClientKey) {
        for call in self.drop_unanswered(key) {
            self.reply(call, Reply::Failed(Failure::Closed));
        }
        // What is left are commits and aborts. They go on, and their outcome stays unknown to this client.
        while let Some((_, waiter)) = self.clients[key].waiting.first_key_value() {
            self.unpark(*waiter);
        }
        self.finalize_receipts(key);
        self.store.views.remove(&key);
        // They last as long as their leases, since another process may be working under them.
        while let Some((serial, ())) = self.clients[key].transactions.pop_first() {
            self.manager(serial).creator = None;
        }
        while let Some(serial) = self.clients[key].registrations.first() {
            self.remove_registration(*serial);
        }
        self.clients.set_forget_at(key, Time::NEVER);
        if let Some(client) = self.clients.remove(key) {
            for (serial, ()) in client.reserved.iter() {
                self.transactions.reserved.remove(serial);
            }
        }
        self.recorder.record(Urgency::BeforeReplies, || Effect::Left(key));
    }
}
