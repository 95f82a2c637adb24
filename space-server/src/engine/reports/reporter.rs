//! What reports are made from, and what they share.

use serde::{Deserialize, Serialize};
use space_core::text::printable;
use space_core::wire::{Access, Span, Verb};
use space_core::{Doubt, InDoubt};

use crate::engine::clients::{Clients, Rights};
use crate::engine::ids::ClientKey;
use crate::engine::store::{Ages, Store};
use crate::engine::time::Time;
use crate::engine::transactions::{Completions, Role, Transactions};
use crate::engine::waiting::Waiters;

/// The oldest of something.
#[derive(Debug, Serialize, Deserialize)]
pub struct Oldest<T> {
    pub items: Vec<T>,
    pub left_out: usize,
}

impl<T> Oldest<T> {
    #[cfg(feature = "dashboard")]
    pub fn truncate(&mut self, most: usize) {
        self.left_out += self.items.len().saturating_sub(most);
        self.items.truncate(most);
    }
}

pub fn seconds(span: Span) -> f64 {
    (span.0 / 1_000_000) as f64 / 1e3
}

/// Keeps the `most` least, in order, and gives how many others there were.
pub(super) fn keep_least<T: Ord>(all: &mut Vec<T>, most: usize) -> usize {
    let left_out = all.len().saturating_sub(most);
    if left_out > 0 {
        all.select_nth_unstable(most);
        all.truncate(most);
    }
    all.sort_unstable();
    left_out
}

/// The parts that reports read.
pub struct Reporter<'a> {
    /// Those of a token that may not read everything.
    pub rights: Option<&'a Rights>,
    pub now: Time,
    pub store: &'a Store,
    pub ages: &'a Ages,
    pub clients: &'a Clients,
    pub waiters: &'a Waiters,
    pub transactions: &'a Transactions,
    pub completions: &'a Completions,
}

impl Reporter<'_> {
    pub(super) fn allows(&self, verb: Verb, type_name: &str) -> bool {
        self.rights.is_none_or(|rights| rights.allows(verb, type_name))
    }

    /// Whether the calls and transactions of this token are reported.
    pub(super) fn covers(&self, access: Option<Access>) -> bool {
        self.rights.is_none_or(|rights| access == Some(rights.access()))
    }

    pub(super) fn name_of(&self, client: ClientKey) -> Option<String> {
        self.clients.get(client)?.name.as_deref().map(printable)
    }

    pub(super) fn seconds_since(&self, time: Time) -> f64 {
        seconds(time.until(self.now))
    }

    /// The transactions that wait for word from elsewhere.
    pub fn doubts(&self) -> impl Iterator<Item = InDoubt> {
        let bound = self.transactions.stored().map(|transaction| {
            let doubt = match &transaction.role {
                Role::Manager(manager) => Doubt::HandedOver(
                    manager.participants().keys().map(ToString::to_string).collect(),
                ),
                Role::Participant(_) => Doubt::Prepared,
            };
            InDoubt::new(transaction.id.clone(), doubt, transaction.since.until(self.now).into())
        });
        bound.chain(self.completions.in_doubt(self.now)).filter(|_| self.rights.is_none())
    }
}
