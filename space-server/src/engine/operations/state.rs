//! The engine: its parts, and what it has yet to hand out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use space_core::ids::{LeaseId, Serial};
use space_core::wire::{ServerMessage, Welcome};

use super::checked::CheckedEntries;
use crate::engine::clients::{Clients, Credentials, Placement};
use crate::engine::collections::Schedule;
use crate::engine::cost::{Budget, Pace};
use crate::engine::events::{Moment, Registrations};
use crate::engine::ids::{ClientKey, WaiterId};
use crate::engine::persistence::{Format, Recorder, Run};
use crate::engine::reports::{Latency, Totals};
use crate::engine::shares::Shares;
use crate::engine::store::{Ages, Store};
use crate::engine::time::{ClockOffset, Time};
use crate::engine::transactions::{Completions, Mailboxes, Outcomes, Query, Transactions};
use crate::engine::waiting::{Deadlocks, LongWaits, Waiters};
use crate::limits::Limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Waiter(WaiterId),
    Registration(Serial),
    Transaction(Serial),
    Completion(Serial),
    Deadlocks,
}

/// What clients have said before a skip of time.
#[derive(Debug, Default)]
pub(super) struct Census {
    pub number: u64,
    /// Those that have been asked, and have yet to answer.
    pub silent: BTreeSet<ClientKey>,
    pub kept_alive: BTreeSet<Serial>,
}

/// Its fields are open to `operations` alone.
#[derive(Debug)]
pub struct Engine {
    pub(super) run: Run,
    pub(super) limits: Limits,
    pub(super) shares: Shares,
    pub(super) now: Time,
    pub(super) started: Time,
    pub(super) clock_offset: ClockOffset,
    /// The offset that the journal has.
    pub(super) stored_offset: Option<ClockOffset>,
    /// The newest format that all who keep the journal can read.
    pub(super) format: Format,
    /// When the server's last stall ended.
    pub(super) stalled_until: Time,
    pub(super) next_serial: Serial,
    pub(super) ages: Ages,
    pub(super) credentials: Credentials,
    pub(super) placement: Placement,
    /// Of a cluster's members.
    pub(super) addresses: Vec<String>,
    /// Those of the cluster that this space is a copy of, so that its backups are marked too.
    pub(super) copy_of: Vec<String>,
    pub(super) totals: Totals,
    pub(super) latency: Latency,
    pub(super) store: Store,
    pub(super) clients: Clients,
    pub(super) waiters: Waiters,
    pub(super) registrations: Registrations,
    pub(super) transactions: Transactions,
    pub(super) outcomes: Outcomes,
    pub(super) completions: Completions,
    pub(super) mailboxes: Mailboxes,
    /// Until when each backup keeps commits that involve others from beginning.
    pub(super) commit_holds: BTreeMap<ClientKey, Time>,
    pub(super) deadlocks: Deadlocks,
    pub(super) long_waits: LongWaits,
    pub(super) timers: Schedule<Timer>,
    pub(super) census: Census,
    /// Whether timers were due that the last step had no time for.
    pub(super) are_timers_behind: bool,
    /// Whether the journal has so much to do that staging must wait.
    pub(super) is_journal_behind: bool,
    /// What the current message or piece of background work may do before it leaves the rest for later.
    pub(super) budget: Budget,
    /// The same, for a call on many entries.
    pub(super) bulk_budget: Budget,
    /// Set while a change that took place earlier is being worked off.
    pub(super) cause: Option<Moment>,
    /// Lent with the messages that are being handled.
    pub(super) checked: CheckedEntries,
    #[cfg(test)]
    pub(super) notes: Vec<(usize, Note)>,
    pub(super) recorder: Recorder,
    pub(super) queries: Vec<Query>,
    pub(super) output: Vec<(ClientKey, ServerMessage)>,
    /// The positions in `output` of the replies that reveal nothing.
    pub(super) unrevealing: VecDeque<usize>,
}

impl Engine {
    /// An empty engine that records no effects.
    pub fn new(run: Run, limits: Limits, now: Time) -> Self {
        let mut engine = Self {
            run,
            store: Store::new(&limits),
            shares: Shares::of(&limits),
            limits,
            now,
            started: now,
            clock_offset: ClockOffset::default(),
            stored_offset: None,
            format: Format::V1,
            stalled_until: Time(0),
            next_serial: Serial(1),
            ages: Ages::default(),
            credentials: Credentials::default(),
            placement: Placement::default(),
            addresses: Vec::new(),
            copy_of: Vec::new(),
            totals: Totals::default(),
            latency: Latency::default(),
            clients: Clients::default(),
            waiters: Waiters::default(),
            registrations: Registrations::default(),
            transactions: Transactions::default(),
            outcomes: Outcomes::default(),
            completions: Completions::default(),
            mailboxes: Mailboxes::default(),
            commit_holds: BTreeMap::new(),
            deadlocks: Deadlocks::default(),
            long_waits: LongWaits::default(),
            are_timers_behind: false,
            is_journal_behind: false,
            budget: Budget::default(),
            bulk_budget: Budget::default(),
            cause: None,
            checked: CheckedEntries::default(),
            #[cfg(test)]
            notes: Vec::new(),
            timers: Schedule::default(),
            census: Census::default(),
            recorder: Recorder::new(false),
            queries: Vec::new(),
            output: Vec::new(),
            unrevealing: VecDeque::new(),
        };
        engine.renew_budget();
        engine.fit_memory();
        engine
    }

    /// Leaves an empty one in its place.
    #[cfg(feature = "cluster")]
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.run, self.limits.clone(), self.now))
    }

    pub fn has_output(&self) -> bool {
        !self.output.is_empty() || !self.queries.is_empty()
    }

    /// The messages to send, in order.
    pub fn poll_output(&mut self) -> impl Iterator<Item = (ClientKey, ServerMessage)> {
        self.unrevealing.clear();
        self.output.drain(..)
    }

    /// Those of them that need not wait for the journal, as far as their clients are `wanted`. They answer
    /// writes under transactions, of which a crash leaves nothing anyway.
    pub fn poll_unrevealing_output(
        &mut self,
        wanted: impl Fn(ClientKey) -> bool,
    ) -> impl Iterator<Item = (ClientKey, ServerMessage)> {
        let (positions, mut next) = (&mut self.unrevealing, 0..);
        let end = positions.back().map_or(0, |last| last + 1);
        self.output.extract_if(..end, move |(client, _)| {
            let position = next.next();
            positions.pop_front_if(|first| Some(*first) == position).is_some() && wanted(*client)
        })
    }

    pub fn welcome(&self) -> Welcome {
        Welcome {
            space: self.run.space,
            epoch: self.run.epoch,
            entry_bytes: self.limits.entry_bytes,
            template_bytes: self.limits.template_bytes,
        }
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub fn set_pace(&mut self, pace: Pace) {
        self.store.set_pace(pace);
    }

    pub fn shares(&self) -> Shares {
        self.shares
    }

    #[inline]
    pub(super) fn pace(&self) -> Pace {
        self.store.pace()
    }

    #[inline]
    pub(super) fn renew_budget(&mut self) {
        (self.budget, self.bulk_budget) =
            (Budget::new(self.pace().step), Budget::new(self.pace().call));
    }

    pub(super) fn new_id(&mut self) -> LeaseId {
        let serial = self.next_serial;
        self.next_serial.0 += 1;
        self.ages.note(serial, self.now);
        LeaseId { epoch: self.run.epoch, serial }
    }
}

/// What a test cannot tell from the messages alone.
#[cfg(test)]
#[derive(Clone, Debug)]
pub enum Note {
    Ended(space_core::TransactionId, crate::engine::ending::Ending),
    SetAside(crate::engine::ids::CallKey, space_core::RawEntry),
    OfferWithdrawn(crate::engine::ids::CallKey),
    /// A job must not run beside another suspect, and is out of sight until this time.
    PutOff(space_core::RawEntry, Time),
}

#[cfg(test)]
impl Engine {
    /// Each with the number of messages that came before it since the last `poll_output`.
    pub fn poll_notes(&mut self) -> Vec<(usize, Note)> {
        std::mem::take(&mut self.notes)
    }

    pub(super) fn note(&mut self, note: Note) {
        self.notes.push((self.output.len(), note));
    }

    pub(super) fn note_ending(&mut self, serial: Serial, ending: crate::engine::ending::Ending) {
        self.note(Note::Ended(self.transactions[serial].id.clone(), ending));
    }

    pub fn index_bytes(&self) -> usize {
        self.store.index_bytes()
    }

    pub fn format(&self) -> Format {
        self.format
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn cap_leases(&mut self, cap: std::time::Duration) {
        self.limits.lease = cap;
    }

    pub fn has_demands(&self) -> bool {
        self.mailboxes.has_demands()
    }

    pub fn has_templates(&self) -> bool {
        self.waiters.has_templates() || self.registrations.template_bytes() > 0
    }
}
