//! What an operator's calls carry.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::rights::TokenId;
use super::span::Span;
use crate::ids::LeaseId;
use crate::raw_entry::RawEntry;
use crate::transaction::TransactionId;

/// What a report is about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topic {
    /// Sizes, totals and latency.
    Overview,
    /// Each type that has been written.
    Types,
    /// The oldest calls that wait.
    Waits,
    /// The oldest transactions.
    Transactions,
    /// The whole id of the transaction that has this short form.
    Transaction(String),
    /// The named tokens.
    Tokens,
    /// The limits on entries.
    Limits,
}

/// An entry with all that an export keeps of it. Its times count from 1970.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Saved<E = RawEntry> {
    /// The entry.
    pub entry: E,
    /// When its lease ends.
    pub expires: Span,
    /// Until when it is out of sight.
    pub due: Option<Span>,
    /// How often a worker has started on it.
    pub attempts: u32,
}

/// An entry as a scan finds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row<E = RawEntry> {
    /// The entry and its times.
    pub saved: Saved<E>,
    /// Its lease.
    pub id: LeaseId,
    /// About how long ago it was written.
    pub age: Span,
    /// Who can have it.
    pub state: EntryState,
    /// A transaction that it owes that state to.
    pub holder: Option<TransactionId>,
}

/// Why an entry can or cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntryState {
    /// Anyone can take it.
    Available,
    /// It is not due yet.
    Delayed,
    /// An open transaction has written it.
    Uncommitted,
    /// A prepared transaction has written it.
    Prepared,
    /// An open transaction has taken it.
    Taken,
    /// An open transaction has read it.
    Read,
    /// It is on its way to a take.
    Delivering,
}

/// What a token allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    /// Everything.
    Full,
    /// Reads, counts, listeners and reports, outside transactions.
    ReadOnly,
    /// What the rights of this token say.
    Named(TokenId),
}

/// What `Debug` must not show.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret<T>(pub T);

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

impl<E> Saved<E> {
    pub(super) fn convert<'a, E2, X>(
        &'a self,
        map: impl FnOnce(&'a E) -> Result<E2, X>,
    ) -> Result<Saved<E2>, X> {
        let Self { ref entry, expires, due, attempts } = *self;
        Ok(Saved { entry: map(entry)?, expires, due, attempts })
    }
}

impl<E> Row<E> {
    pub(super) fn convert<'a, E2, X>(
        &'a self,
        map: impl FnOnce(&'a E) -> Result<E2, X>,
    ) -> Result<Row<E2>, X> {
        let Self { ref saved, id, age, state, ref holder } = *self;
        Ok(Row { saved: saved.convert(map)?, id, age, state, holder: holder.clone() })
    }
}
