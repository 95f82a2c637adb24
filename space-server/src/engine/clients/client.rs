//! What is known of one client. Other parts read this, and change it only through `Clients`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use space_core::ids::{RequestId, Serial};
use space_core::transaction_key::KeySeed;
use space_core::wire::{Access, ClientMessage, Features, Span};

use super::admission::ClientProfile;
use super::offers::OfferTimer;
use super::receipts::Receipt;
use crate::engine::collections::RisingMap;
use crate::engine::ids::WaiterId;
use crate::engine::time::Time;

/// A client that has done more than ping this recently gets an entry without an offer.
const RECENTLY: Duration = Duration::from_millis(50);

/// A waiting client pings each second, so one that is quiet for this long is not even offered one.
const SILENCE: Duration = Duration::from_secs(2);

/// How sure it is that a client is alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Active,
    Quiet,
    Silent,
}

/// What is being taken from a client, in as many steps as that needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    /// The waiting calls of its last connection, from this one on. It will send them again.
    Disconnected(RequestId),
    /// All that it holds.
    Forgotten,
    /// That, and the transactions that it began.
    SaidGoodbye,
}

#[derive(Debug)]
pub struct Client {
    pub profile: ClientProfile,
    /// What it calls itself. It says so on each connection, so this is not stored.
    pub name: Option<String>,
    pub knows: Features,
    pub key_seed: Option<KeySeed>,
    /// When it is forgotten. `NEVER` while it is connected.
    pub(super) forget_at: Time,
    pub departure: Option<Departure>,
    active_until: Time,
    alive_until: Time,
    pub(super) offers: OfferTimer,
    /// No call with a greater id has been admitted.
    pub latest_request: RequestId,
    /// Large calls that have been announced, and are on their way.
    pub expected: BTreeSet<RequestId>,
    pub waiting: BTreeMap<RequestId, WaiterId>,
    /// How many of those count toward the `blocked_calls` limit.
    pub blocked: usize,
    /// Those that have a match, but are passed over until the client is heard from.
    pub passed_over: BTreeSet<WaiterId>,
    pub receipts: RisingMap<RequestId, Receipt>,
    pub receipt_bytes: usize,
    pub registrations: BTreeSet<Serial>,
    /// The open transactions that it began.
    pub transactions: RisingMap<Serial>,
    pub reserved: RisingMap<Serial>,
    /// The last job that it was given although that may kill it.
    pub suspect: Option<Serial>,
}

impl Client {
    pub(super) fn new(profile: ClientProfile) -> Self {
        Self {
            profile,
            name: None,
            knows: Features::NONE,
            key_seed: None,
            forget_at: Time::NEVER,
            departure: None,
            receipt_bytes: 0,
            active_until: Time(0),
            alive_until: Time(0),
            offers: OfferTimer::default(),
            latest_request: RequestId(0),
            expected: BTreeSet::new(),
            waiting: BTreeMap::new(),
            blocked: 0,
            passed_over: BTreeSet::new(),
            receipts: RisingMap::default(),
            registrations: BTreeSet::new(),
            transactions: RisingMap::default(),
            reserved: RisingMap::default(),
            suspect: None,
        }
    }

    pub fn is_read_only(&self) -> bool {
        self.profile.access == Access::ReadOnly
    }

    pub fn has_named_token(&self) -> bool {
        matches!(self.profile.access, Access::Named(_))
    }

    pub fn is_in_process(&self) -> bool {
        self.profile.retry_window.is_none()
    }

    pub fn liveness(&self, now: Time) -> Liveness {
        if self.departure.is_some() {
            Liveness::Silent
        } else if self.is_in_process() || now <= self.active_until {
            Liveness::Active
        } else if now <= self.alive_until {
            Liveness::Quiet
        } else {
            Liveness::Silent
        }
    }

    pub fn is_leaving(&self) -> bool {
        matches!(self.departure, Some(Departure::Forgotten | Departure::SaidGoodbye))
    }

    pub fn is_away(&self) -> bool {
        self.forget_at != Time::NEVER
    }

    #[inline]
    pub(super) fn note_message(&mut self, message: &ClientMessage, now: Time) {
        self.alive_until = now.after(SILENCE);
        self.offers.note_message(message, now);
        // Counting pings would give a killed client a 50 ms chance in each second to swallow an entry.
        if !matches!(message, ClientMessage::Ping) {
            self.active_until = now.after(RECENTLY);
        }
    }

    pub(super) fn age(&mut self, span: Span) {
        (self.active_until, self.alive_until) =
            (self.active_until.before(span), self.alive_until.before(span));
    }

    pub(super) fn excuse_silence(&mut self, within: RangeInclusive<Time>, span: Span) {
        if within.contains(&self.alive_until) {
            self.alive_until = self.alive_until.after(span);
        }
    }

    pub(super) fn vouch_for(&mut self, until: Time) {
        (self.active_until, self.alive_until) = (until, until.after(SILENCE));
    }

    pub(super) fn mark_silent(&mut self) {
        (self.active_until, self.alive_until) = (Time(0), Time(0));
    }

    pub(super) fn pop_receipt(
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
}
