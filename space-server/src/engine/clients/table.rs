//! All clients that are connected, or are remembered while they reconnect.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;
use std::time::Duration;

use hashbrown::HashMap;
use slab::Slab;
use space_core::ids::{ClientId, RequestId, Serial};
use space_core::wire::{ClientMessage, Failure, Introduction, Reply, Span};

use super::admission::{ClientProfile, ConnectRequest, Rejection};
use super::client::{Client, Departure};
use super::receipts::{Receipt, ReceiptKind};
use crate::engine::collections::Schedule;
use crate::engine::ids::{CallKey, ClientKey, WaiterId};
use crate::engine::time::Time;

/// A client may notice the loss of a connection this much later than the server.
const RETENTION_MARGIN: Duration = Duration::from_secs(5);

const FORGOTTEN: &str = "nothing refers to a client once it is forgotten";

/// What the engine knows of a request id that has just arrived.
pub enum CallStatus<'a> {
    New,
    /// It waits, or its large message is on its way.
    UnderWay,
    Answered(&'a Receipt),
    /// It is new, but its client has too many open calls.
    OverLimit,
}

#[derive(Debug, Default)]
pub struct Clients {
    known: Slab<Client>,
    places: HashMap<ClientKey, usize>,
    /// The place of the client that was last heard from, which each call needs many times.
    speaker: Option<(ClientKey, usize)>,
    keys: BTreeMap<ClientId, ClientKey>,
    last_key: u64,
    away: Schedule<ClientKey>,
    departing: BTreeSet<ClientKey>,
    last_departing: u64,
    receipt_bytes: usize,
}

impl Index<ClientKey> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, key: ClientKey) -> &Client {
        &self.known[self.place(key).expect(FORGOTTEN)]
    }
}

/// Who is there.
impl Clients {
    pub fn len(&self) -> usize {
        self.known.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientKey, &Client)> {
        self.keys.values().map(|key| (*key, &self[*key]))
    }

    pub fn get(&self, key: ClientKey) -> Option<&Client> {
        Some(&self.known[self.place(key)?])
    }

    /// Counts a client as connected. Also says whether it is new.
    pub fn admit(
        &mut self,
        request: ConnectRequest,
        limit: usize,
    ) -> Result<(ClientKey, bool), Rejection> {
        let ConnectRequest { id, access, resume, retry_window } = request;
        let known = self.keys.get(&id).copied();
        let replaces_a_connection = known.is_some_and(|key| !self[key].is_away());
        let is_full = self.len() - self.away.len() >= limit;
        match known {
            Some(key) if self[key].is_leaving() => {
                Err(if resume { Rejection::Forgotten } else { Rejection::Stopping })
            }
            Some(key) if self[key].profile.access != access => Err(Rejection::OtherToken),
            None if resume => Err(Rejection::Forgotten),
            _ if is_full && !replaces_a_connection && retry_window.is_some() => {
                Err(Rejection::Full(limit))
            }
            Some(key) => {
                self.set_forget_at(key, Time::NEVER);
                self.change(key).offers.stop_timing();
                Ok((key, false))
            }
            None => {
                let key = ClientKey(self.last_key + 1);
                self.add(key, ClientProfile { id, access, retry_window });
                Ok((key, true))
            }
        }
    }

    pub fn add(&mut self, key: ClientKey, profile: ClientProfile) {
        self.last_key = self.last_key.max(key.0);
        self.places.insert(key, self.known.insert(Client::new(profile)));
        self.keys.insert(profile.id, key);
    }

    pub fn remove(&mut self, key: ClientKey) {
        self.set_forget_at(key, Time::NEVER);
        self.speaker = None;
        self.departing.remove(&key);
        if let Some(place) = self.places.remove(&key) {
            self.keys.remove(&self.known.remove(place).profile.id);
        }
    }

    /// Remembers a client without a connection until its retry window has ended.
    pub fn mark_away(&mut self, key: ClientKey, window_ends: Time) {
        // Even the longest window must end, or the client would count as connected.
        self.set_forget_at(key, window_ends.after(RETENTION_MARGIN).min(Time(u64::MAX - 1)));
    }

    pub fn set_departure(&mut self, key: ClientKey, departure: Option<Departure>) {
        self.change(key).departure = departure;
        if self[key].is_leaving() {
            self.set_forget_at(key, Time::NEVER);
        }
        match departure {
            Some(_) => self.departing.insert(key),
            None => self.departing.remove(&key),
        };
    }

    /// Those whose departure has been left to later steps.
    #[inline]
    pub fn departing(&self) -> &BTreeSet<ClientKey> {
        &self.departing
    }

    /// They take turns, so that a small departure does not wait for a huge one.
    pub fn next_departing(&mut self) -> Option<(ClientKey, Departure)> {
        let later = self.departing.range(ClientKey(self.last_departing + 1)..).next();
        let key = *later.or(self.departing.first())?;
        self.last_departing = key.0;
        Some((key, self[key].departure?))
    }

    /// Gives this much more time to those that would be forgotten by `horizon`.
    pub fn remember_longer(&mut self, horizon: Time, more: Span) {
        for (due, key) in self.away.until(horizon).collect::<Vec<_>>() {
            self.set_forget_at(key, due.after(more));
        }
    }

    pub fn next_overdue(&self) -> Time {
        self.away.next()
    }

    /// A client that has been away too long. The caller must forget it.
    pub fn pop_overdue(&mut self, now: Time) -> Option<ClientKey> {
        self.away.pop_due(now)
    }

    /// The next to be overdue, if more than `limit` are away. The caller must forget it.
    pub fn pop_surplus(&mut self, limit: usize) -> Option<ClientKey> {
        if self.away.len() > limit { self.away.pop_due(Time::NEVER) } else { None }
    }

    /// Notes a sign of life. `None` if the client has been forgotten.
    #[inline]
    pub fn note_message(
        &mut self,
        key: ClientKey,
        message: &ClientMessage,
        now: Time,
    ) -> Option<&Client> {
        let place = self.place(key)?;
        self.speaker = Some((key, place));
        self.known[place].note_message(message, now);
        Some(&self.known[place])
    }

    pub fn introduce(
        &mut self,
        key: ClientKey,
        Introduction { knows, name, key_seed }: Introduction,
    ) {
        let client = self.change(key);
        (client.knows, client.name, client.key_seed) = (knows, name, key_seed);
    }

    /// Has every client been silent for that much longer.
    pub fn age(&mut self, span: Span) {
        self.known.iter_mut().for_each(|(_, client)| client.age(span));
    }

    /// Those who would fall silent between these times do so that much later.
    pub fn excuse_silence(&mut self, from: Time, to: Time, span: Span) {
        self.known.iter_mut().for_each(|(_, client)| client.excuse_silence(from..=to, span));
    }

    /// Takes a client to be alive until then.
    pub fn vouch_for(&mut self, key: ClientKey, until: Time) {
        self.change(key).vouch_for(until);
    }

    /// Gives the time at which the offer lapses.
    pub fn note_offer(&mut self, call: CallKey, now: Time) -> Time {
        self.change(call.client).offers.note_offer(call.request, now)
    }

    pub fn mark_silent(&mut self, key: ClientKey) {
        self.change(key).mark_silent();
    }

    #[inline]
    fn place(&self, key: ClientKey) -> Option<usize> {
        match self.speaker {
            Some((speaker, place)) if speaker == key => Some(place),
            _ => self.places.get(&key).copied(),
        }
    }

    #[inline]
    fn change(&mut self, key: ClientKey) -> &mut Client {
        let place = self.place(key).expect(FORGOTTEN);
        &mut self.known[place]
    }

    fn set_forget_at(&mut self, key: ClientKey, time: Time) {
        if let Some(place) = self.place(key) {
            self.away.change(&mut self.known[place].forget_at, time, key);
        }
    }
}

/// Their open calls.
impl Clients {
    #[inline]
    pub fn note_call(
        &mut self,
        CallKey { client, request }: CallKey,
        limit: usize,
    ) -> CallStatus<'_> {
        let client = self.change(client);
        let has_room = client.receipts.len() + client.waiting.len() + client.expected.len() < limit;
        if request > client.latest_request && has_room {
            client.latest_request = request;
            CallStatus::New
        } else if client.waiting.contains_key(&request) || client.expected.contains(&request) {
            CallStatus::UnderWay
        } else if let Some(receipt) = client.receipts.get(request) {
            CallStatus::Answered(receipt)
        } else if has_room {
            CallStatus::New
        } else {
            CallStatus::OverLimit
        }
    }

    pub fn expect(&mut self, call: CallKey) {
        self.change(call.client).expected.insert(call.request);
    }

    /// True if it was expected.
    pub fn stop_expecting(&mut self, call: CallKey) -> bool {
        self.change(call.client).expected.remove(&call.request)
    }

    pub fn pop_expected(&mut self, client: ClientKey) -> Option<RequestId> {
        self.change(client).expected.pop_first()
    }

    pub fn add_waiter(&mut self, call: CallKey, id: WaiterId, counts_as_blocked: bool) {
        let client = self.change(call.client);
        client.waiting.insert(call.request, id);
        client.blocked += usize::from(counts_as_blocked);
    }

    pub fn take_passed_over(&mut self, client: ClientKey) -> BTreeSet<WaiterId> {
        std::mem::take(&mut self.change(client).passed_over)
    }

    pub fn note_suspect(&mut self, client: ClientKey, job: Serial) {
        self.change(client).suspect = Some(job);
    }

    pub fn pass_over(&mut self, client: ClientKey, id: WaiterId) {
        self.change(client).passed_over.insert(id);
    }

    pub fn remove_waiter(&mut self, call: CallKey, id: WaiterId, counts_as_blocked: bool) {
        let client = self.change(call.client);
        client.waiting.remove(&call.request);
        client.passed_over.remove(&id);
        client.blocked -= usize::from(counts_as_blocked);
    }

    #[inline]
    pub fn receipt_bytes(&self) -> usize {
        self.receipt_bytes
    }

    #[inline]
    pub fn add_receipt(&mut self, call: CallKey, receipt: Receipt) {
        let (client, bytes) = (self.change(call.client), receipt.kind.bytes());
        client.latest_request = client.latest_request.max(call.request);
        client.receipts.insert(call.request, receipt);
        client.receipt_bytes += bytes;
        self.receipt_bytes += bytes;
    }

    /// From now on a resend of the call gets this failure.
    pub fn void_receipt(&mut self, call: CallKey, failure: Failure) {
        if let Some(receipt) = self.place(call.client).and_then(|_| self.take_receipt(call)) {
            self.add_receipt(
                call,
                Receipt { kind: ReceiptKind::from(Reply::Failed(failure)), ..receipt },
            );
        }
    }

    pub fn take_receipt(&mut self, call: CallKey) -> Option<Receipt> {
        let receipt = self.change(call.client).receipts.remove(call.request)?;
        self.note_receipt_gone(call.client, &receipt);
        Some(receipt)
    }

    #[inline]
    fn note_receipt_gone(&mut self, client: ClientKey, receipt: &Receipt) {
        let bytes = receipt.kind.bytes();
        self.change(client).receipt_bytes -= bytes;
        self.receipt_bytes -= bytes;
    }

    /// Removes the oldest receipt from `first` to `last`.
    #[inline]
    pub fn pop_receipt(
        &mut self,
        client: ClientKey,
        first: RequestId,
        last: RequestId,
    ) -> Option<(CallKey, Receipt)> {
        let (request, receipt) = self.change(client).pop_receipt(first, last)?;
        self.note_receipt_gone(client, &receipt);
        Some((CallKey { client, request }, receipt))
    }
}

/// What must end with them.
impl Clients {
    pub fn add_registration(&mut self, client: ClientKey, serial: Serial) {
        self.change(client).registrations.insert(serial);
    }

    pub fn remove_registration(&mut self, client: ClientKey, serial: Serial) {
        self.change(client).registrations.remove(&serial);
    }

    pub fn add_transaction(&mut self, client: ClientKey, serial: Serial) {
        self.change(client).transactions.insert(serial, ());
    }

    pub fn remove_transaction(&mut self, client: ClientKey, serial: Serial) {
        self.change(client).transactions.remove(serial);
    }

    pub fn add_reserved(&mut self, client: ClientKey, serial: Serial) {
        self.change(client).reserved.insert(serial, ());
    }

    pub fn remove_reserved(&mut self, client: ClientKey, serial: Serial) {
        self.change(client).reserved.remove(serial);
    }
}
