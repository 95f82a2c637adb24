//! The operations that a client can ask for.

use std::slice;

use serde::{Deserialize, Serialize};

use super::limits::{LARGE_BYTES, MAX_BATCH};
use super::operator::{Access, Saved, Secret, Topic};
use super::participation::{CrashCount, Demand, LongWait, ParticipantName};
use super::rights::TokenDefinition;
use super::span::Span;
use crate::condition::EncodedTemplate;
use crate::decision::{MAX_PARTICIPANTS, Verdict, Vote};
use crate::ids::{LeaseId, Serial};
use crate::lists::at_most;
use crate::raw_entry::RawEntry;
use crate::routing::{Partition, PartitionIndex, Rule};
use crate::shape::Name;
use crate::transaction::TransactionId;

/// An operation. `under` is the transaction to do it under.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's line covers its fields")]
#[serde(bound(deserialize = "E: Deserialize<'de>, T: Deserialize<'de>"))]
// A tag of one byte would make every move of a call a misaligned copy.
#[repr(u64)]
pub enum Op<E = RawEntry, T = EncodedTemplate> {
    /// Adds an entry. Gives `Written`.
    Write { entry: E, lease: Span, under: Option<TransactionId> },
    /// Reads or takes the earliest match. Gives `Entry` or `Nothing`.
    Lookup {
        template: T,
        action: Action,
        if_exists: bool,
        timeout: Span,
        under: Option<TransactionId>,
    },
    /// Replaces the earliest match, waiting only for locks. Gives `Updated` or `Nothing`.
    Update { template: T, entry: E, lease: Span, timeout: Span, under: Option<TransactionId> },
    /// Counts what a read could see. Gives `Count`.
    Count { template: T, under: Option<TransactionId> },
    /// Registers for events, or opens a match set. Gives `Registered`.
    Register {
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        templates: Vec<T>,
        interest: Interest,
        lease: Span,
        under: Option<TransactionId>,
    },
    /// Confirms the events before the sequence number `from`, and waits for more. Gives `Events`.
    NextEvents { registration: LeaseId, from: u64 },
    /// Makes each lease end `duration` from now; zero cancels it. Gives `Renewed`.
    Renew {
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        leases: Vec<LeaseId>,
        duration: Span,
    },
    /// Begins a transaction, which aborts if this client says goodbye. Gives `Begun`.
    Begin { lease: Span, under: Option<TransactionId> },
    /// Commits, and waits up to `wait` for the participants to hear of it. Gives `Done`.
    Commit { transaction: TransactionId, wait: Option<Span> },
    /// Aborts, and waits up to `wait` for the participants to hear of it. Gives `Done`.
    Abort { transaction: TransactionId, wait: Option<Span> },
    /// Asks where a transaction stands. Gives `State`.
    State { transaction: TransactionId },
    /// Enrols all of these participants or none: one that joins, or all of a child's. Gives `Done`.
    Join {
        transaction: TransactionId,
        #[serde(deserialize_with = "at_most::<MAX_PARTICIPANTS, _, _>")]
        participants: Vec<(ParticipantName, CrashCount)>,
    },
    /// Waits for what this manager asks of a participant. Gives `Demands`.
    Attend { participant: ParticipantName },
    /// Answers a demand. Gives `Done`.
    Answer { participant: ParticipantName, demand: Demand, vote: Vote },
    /// Lists the oldest transactions in doubt. Gives `InDoubt`.
    InDoubt,
    /// Ends a transaction in doubt. Gives `Done`.
    Force { transaction: TransactionId, verdict: Verdict },
    /// Asks for ids of top-level transactions that begin on first use. Gives `Reserved` or `Nothing`.
    Reserve { lease: Span },
    /// Adds all of these entries or none. Gives `AllWritten`.
    WriteAll {
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        writes: Vec<Writing<E>>,
        under: Option<TransactionId>,
    },
    /// Takes the earliest matches, once there is one. Gives `Entries` or `Nothing`.
    TakeMany {
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        templates: Vec<T>,
        max: usize,
        timeout: Span,
        under: Option<TransactionId>,
    },
    /// Reads a match set's entries from the place `from` on. Gives `Page`.
    NextPage { set: LeaseId, from: Serial, max: usize, under: Option<TransactionId> },
    /// Removes some of the matches that were written before a place, or before now. Gives `Removed`.
    Remove { template: T, before: Option<Serial>, under: Option<TransactionId> },
    /// Says why a transaction's jobs fail, should it abort, and whether to give up on them. Gives `Done`.
    Blame { error: String, is_final: bool, under: Option<TransactionId> },
    /// Asks how things stand. Gives `Report`.
    Inspect(Topic),
    /// Keeps the entries as they are now for this client's scans, in place of its last view. Gives `Viewing`.
    OpenView { for_backup: bool },
    /// Lists matches, locked or not, from the place `from` on. Gives `Rows`.
    Scan { template: T, view: Option<LeaseId>, from: Serial, max: usize },
    /// Adds all of these entries that have not expired, or none. Gives `Count`.
    Restore {
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        entries: Vec<Saved<E>>,
        under: Option<TransactionId>,
    },
    /// Replaces the entry of this lease, if it is available. Gives `Written` or `Nothing`.
    Swap { old: LeaseId, entry: E },
    /// Replaces a token. The old one works for `grace` more. Gives `Done`.
    Rotate { access: Access, token: Secret<String>, grace: Span },
    /// Adds an entry that matches the template, if no other does. Gives `Written` or `Nothing`.
    WriteUnless { template: T, unless: Unless, entry: E, lease: Span, under: Option<TransactionId> },
    /// A `Lookup` of the earliest match of any of these.
    LookupAny {
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        templates: Vec<T>,
        action: Action,
        if_exists: bool,
        timeout: Span,
        under: Option<TransactionId>,
    },
    /// Answers a `Census` with leases that the client keeps alive. More follow a full list. Gives `Done`.
    Attest {
        census: u64,
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        leases: Vec<LeaseId>,
    },
    /// Asks for the time of day by which `CallOption::At` goes. Gives `Time`.
    Now,
    /// Adds a named token. Gives `Done`.
    CreateToken(Box<TokenDefinition>),
    /// Ends a named token. Gives `Done` or `Nothing`.
    RevokeToken { name: String },
    /// Asks how a type is spread over partitions. If that is open, `declared` settles it. Gives `Rule`.
    Rule { type_name: Name, declared: Option<Rule> },
    /// Tells the home partition which transactions have long waited for which in another. Gives `Done`.
    Waits {
        partition: PartitionIndex,
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        waits: Vec<LongWait>,
    },
    /// Keeps commits that involve others from beginning for this long, and gives the `Count` of those
    /// under way. Zero ends that, and gives `Done` if it had lasted until now, or else `Nothing`.
    HoldCommits { hold: Span },
    /// Aborts the first of these, each of which waits for the next. Gives `Done`.
    BreakDeadlock {
        #[serde(deserialize_with = "at_most::<MAX_BATCH, _, _>")]
        cycle: Vec<TransactionId>,
    },
    /// Tells a partition where the members of another are reached now. Gives `Done`.
    Relocate(Partition),
}

/// Which matches keep an entry from being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Unless {
    /// All but those that the caller's transaction has taken.
    Exists,
    /// Those that nobody has taken.
    Waits,
}

/// One entry of a `WriteAll`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Writing<E = RawEntry> {
    /// The entry.
    pub entry: E,
    /// Its lease, from now.
    pub lease: Span,
    /// How long it stays out of sight.
    pub delay: Span,
}

/// What a registration is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Interest {
    /// An event for each new entry.
    Writes,
    /// An event whenever an entry can be read, and could not be before.
    Visibility,
    /// The same, and whenever one can be taken, and could not be before.
    Availability,
    /// No events. It is a match set, of the entries that were written before it.
    Contents,
    /// An event for each committed entry that goes for good.
    Removals,
    /// No events. It is a match set of what was committed at its making, whatever happens to that.
    Snapshot,
}

/// What happens to a job whose transaction aborts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retries {
    /// After this many it becomes a dead letter.
    pub max_attempts: u32,
    /// How long it stays out of sight after its first attempt.
    pub backoff: Span,
}

/// What a lookup does with the entry that it finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Reads it, with a shared lock if under a transaction.
    Read,
    /// Removes it.
    Take,
    /// Reads it and locks out other readers.
    ReadExclusive,
    /// Reads the last committed state, without a lock.
    ReadCommitted,
    /// Reads uncommitted writes too, without a lock.
    ReadDirty,
    /// Removes it under a transaction, and counts that as an attempt.
    Work(Retries),
}

impl Action {
    /// Whether it removes the entry.
    #[inline]
    pub fn takes(self) -> bool {
        matches!(self, Self::Take | Self::Work(_))
    }
}

impl Op {
    /// A `Lookup`, or a `LookupAny` if there are other templates than the first.
    #[inline]
    pub fn lookup(
        (template, others): (EncodedTemplate, Vec<EncodedTemplate>),
        action: Action,
        if_exists: bool,
        timeout: Span,
        under: Option<TransactionId>,
    ) -> Self {
        if others.is_empty() {
            return Self::Lookup { template, action, if_exists, timeout, under };
        }
        let templates = [template].into_iter().chain(others).collect();
        Self::LookupAny { templates, action, if_exists, timeout, under }
    }

    /// Whether any of its templates has an order or groups.
    #[inline]
    pub fn is_arranged(&self) -> bool {
        self.templates().iter().any(|template| !template.arrangement.is_plain())
    }

    /// Whether any of its templates has an order.
    pub fn is_ordered(&self) -> bool {
        self.templates().iter().any(|template| template.arrangement.order.is_some())
    }

    /// Whether any of its templates has groups.
    #[inline]
    pub fn is_grouped(&self) -> bool {
        self.templates().iter().any(|template| template.arrangement.group.is_some())
    }

    /// Whether the call travels beside the main stream, where later messages can overtake it.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.entry_bytes() > LARGE_BYTES
    }

    /// The bytes of all its entries' values.
    #[inline]
    pub fn entry_bytes(&self) -> usize {
        match self {
            Self::Write { entry, .. } => entry.body().len(),
            Self::Lookup { .. } | Self::Commit { .. } => 0,
            _ => self.entries().map(|entry| entry.body().len()).sum(),
        }
    }
}

impl<E, T> Op<E, T> {
    /// The entries that the operation writes.
    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = &E> {
        match self {
            Self::WriteUnless { entry, .. }
            | Self::Write { entry, .. }
            | Self::Update { entry, .. }
            | Self::Swap { entry, .. } => Entries::One(Some(entry)),
            Self::WriteAll { writes, .. } => Entries::Written(writes.iter()),
            Self::Restore { entries, .. } => Entries::Restored(entries.iter()),
            _ => Entries::One(None),
        }
    }

    /// The templates that the operation matches.
    #[inline]
    pub fn templates(&self) -> &[T] {
        match self {
            Self::Lookup { template, .. }
            | Self::Update { template, .. }
            | Self::WriteUnless { template, .. }
            | Self::Count { template, .. }
            | Self::Scan { template, .. }
            | Self::Remove { template, .. } => slice::from_ref(template),
            Self::Register { templates, .. }
            | Self::LookupAny { templates, .. }
            | Self::TakeMany { templates, .. } => templates,
            _ => &[],
        }
    }

    /// The same, to be changed.
    pub fn templates_mut(&mut self) -> &mut [T] {
        match self {
            Self::Lookup { template, .. }
            | Self::Update { template, .. }
            | Self::WriteUnless { template, .. }
            | Self::Count { template, .. }
            | Self::Scan { template, .. }
            | Self::Remove { template, .. } => slice::from_mut(template),
            Self::Register { templates, .. }
            | Self::LookupAny { templates, .. }
            | Self::TakeMany { templates, .. } => templates,
            _ => &mut [],
        }
    }

    /// How long it waits for a match.
    #[inline]
    pub fn timeout(&self) -> Option<Span> {
        match self {
            Self::Lookup { timeout, .. }
            | Self::LookupAny { timeout, .. }
            | Self::Update { timeout, .. }
            | Self::TakeMany { timeout, .. } => Some(*timeout),
            _ => None,
        }
    }

    /// The same, to be changed.
    pub fn timeout_mut(&mut self) -> Option<&mut Span> {
        match self {
            Self::Lookup { timeout, .. }
            | Self::LookupAny { timeout, .. }
            | Self::Update { timeout, .. }
            | Self::TakeMany { timeout, .. } => Some(timeout),
            _ => None,
        }
    }

    /// What it does with its match, if it is a lookup.
    #[inline]
    pub fn action(&self) -> Option<Action> {
        match self {
            Self::Lookup { action, .. } | Self::LookupAny { action, .. } => Some(*action),
            _ => None,
        }
    }

    /// The transaction that the operation is done under, or is about.
    #[inline]
    pub fn transaction(&self) -> Option<&TransactionId> {
        match self {
            Self::Commit { transaction, .. }
            | Self::Abort { transaction, .. }
            | Self::State { transaction }
            | Self::Join { transaction, .. } => Some(transaction),
            _ => self.under(),
        }
    }

    /// The transaction that the operation is done under.
    #[inline]
    pub fn under(&self) -> Option<&TransactionId> {
        match self {
            Self::Write { under, .. }
            | Self::Lookup { under, .. }
            | Self::Update { under, .. }
            | Self::WriteUnless { under, .. }
            | Self::LookupAny { under, .. }
            | Self::Count { under, .. }
            | Self::Register { under, .. }
            | Self::WriteAll { under, .. }
            | Self::TakeMany { under, .. }
            | Self::NextPage { under, .. }
            | Self::Remove { under, .. }
            | Self::Blame { under, .. }
            | Self::Restore { under, .. }
            | Self::Begin { under, .. } => under.as_ref(),
            _ => None,
        }
    }

    /// Has no effect on an operation that is under no transaction.
    pub fn set_under(&mut self, transaction: Option<TransactionId>) {
        match self {
            Self::Write { under, .. }
            | Self::Lookup { under, .. }
            | Self::Update { under, .. }
            | Self::WriteUnless { under, .. }
            | Self::LookupAny { under, .. }
            | Self::Count { under, .. }
            | Self::Register { under, .. }
            | Self::WriteAll { under, .. }
            | Self::TakeMany { under, .. }
            | Self::NextPage { under, .. }
            | Self::Remove { under, .. }
            | Self::Blame { under, .. }
            | Self::Restore { under, .. }
            | Self::Begin { under, .. } => *under = transaction,
            _ => {}
        }
    }
}

/// Each call goes through its entries many times. A chain of three iterators would be slow at that.
enum Entries<'a, E> {
    One(Option<&'a E>),
    Written(slice::Iter<'a, Writing<E>>),
    Restored(slice::Iter<'a, Saved<E>>),
}

impl<'a, E> Iterator for Entries<'a, E> {
    type Item = &'a E;

    #[inline(always)]
    fn next(&mut self) -> Option<&'a E> {
        match self {
            Self::One(entry) => entry.take(),
            Self::Written(writes) => Some(&writes.next()?.entry),
            Self::Restored(entries) => Some(&entries.next()?.entry),
        }
    }
}
