//! Who waits for what, and which transaction holds it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use space_core::TransactionId;
use space_core::ids::Serial;
use space_core::shape::governing_type;
use space_core::text::printable;
use space_core::wire::{Op, Verb};

use super::reporter::{Oldest, Reporter, keep_least, seconds};
use crate::engine::ids::{ClientKey, WaiterId};
use crate::engine::store::{Lock, Need, Seeker};
use crate::engine::transactions::{Phase, Role, Transaction};
use crate::engine::waiting::Wait;

/// The most calls or transactions in one report.
const ITEMS: usize = 1000;
/// The most locks, waits or holders that are named for each.
const EXAMPLES: usize = 8;
/// The most locked matches whose holders are looked at for one call.
const LOOKS: usize = 64;

#[derive(Debug, Serialize, Deserialize)]
pub struct WaitReport {
    pub client: ClientKey,
    pub client_name: Option<String>,
    pub call: String,
    pub template: String,
    pub waits_for: String,
    pub seconds: f64,
    pub transaction: Option<String>,
    /// Transactions that hold matches.
    pub blocked_by: BTreeSet<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TransactionReport {
    pub id: String,
    pub parent: Option<String>,
    /// How many ancestors it has here. Each comes after its parent.
    pub depth: usize,
    pub manager: String,
    pub state: String,
    pub seconds: f64,
    pub client: Option<ClientKey>,
    pub client_name: Option<String>,
    pub locks: usize,
    pub some_locks: Vec<LockReport>,
    /// The transactions that hold what its calls wait for.
    pub blocked_by: BTreeSet<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LockReport {
    pub lock: String,
    #[serde(rename = "type")]
    pub type_name: String,
    pub entry: Serial,
}

impl Reporter<'_> {
    /// Listeners and participants always wait, so they are left out. An idle worker is listed once.
    pub fn waits(&self) -> Oldest<WaitReport> {
        let blocked = self
            .waiters
            .iter()
            .filter(|waiter| !matches!(waiter.wait, Wait::Event(_) | Wait::Demand | Wait::Turn))
            .filter(|waiter| {
                self.covers(Some(self.clients[waiter.call.key.client].profile.access))
            });
        let mut ids: Vec<_> = blocked.map(|waiter| waiter.call.id).collect();
        let left_out = keep_least(&mut ids, ITEMS);
        Oldest { items: ids.into_iter().map(|id| self.describe_wait(id)).collect(), left_out }
    }

    fn describe_wait(&self, id: WaiterId) -> WaitReport {
        let blocked_by = self.blockers(id);
        let waiter = &self.waiters[id];
        let call = match &waiter.call.op {
            _ if waiter.call.retries().is_some() => "worker",
            op if let Some(action) = op.action() => {
                if action.takes() {
                    "take"
                } else {
                    "read"
                }
            }
            Op::WriteUnless { .. } => "write",
            Op::TakeMany { .. } => "take_many",
            Op::Update { .. } => "update",
            Op::Commit { .. } => "commit",
            Op::Abort { .. } => "abort",
            Op::Renew { .. } => "renew",
            _ => "other",
        };
        let waits_for = match waiter.wait {
            Wait::Match | Wait::Turn if blocked_by.is_empty() => "a match",
            Wait::Match | Wait::Turn => "a lock",
            Wait::Backlog => "an index or a sweep",
            Wait::SignOfLife | Wait::Claim(_) => "its own client",
            Wait::Settlement(_) => "a delivery",
            Wait::CallResult(_) => "votes",
            Wait::Completion(_) => "participants",
            Wait::Peer | Wait::Event(_) | Wait::Demand => "another space",
        };
        let templates: Vec<_> = waiter
            .call
            .op
            .templates()
            .iter()
            .take(EXAMPLES)
            .map(|template| format!("{template:?}"))
            .collect();
        WaitReport {
            client: waiter.call.key.client,
            client_name: self.name_of(waiter.call.key.client),
            call: call.to_owned(),
            template: printable(&templates.join(" or ")),
            waits_for: waits_for.to_owned(),
            seconds: self.seconds_since(waiter.call.arrived),
            transaction: waiter.call.op.transaction().map(ToString::to_string),
            blocked_by,
        }
    }

    fn blockers(&self, id: WaiterId) -> BTreeSet<String> {
        let (waiter, mut serials) = (&self.waiters[id], BTreeSet::new());

        for watch in waiter.watches.iter().take(EXAMPLES) {
            let Need { want, reach } = waiter.call.need();
            let (seeker, mut looks) =
                (Seeker { now: self.now, under: None, reach, has_ended: None }, 0);
            let template = self.waiters.template(*watch).clone().into_plain();
            let Some(mut matches) = self.store.known_matches(&template, seeker) else {
                continue;
            };
            _ = matches.find_locked(|locks| {
                let holders = locks
                    .in_the_way_of(want)
                    .filter(|holder| !holder.encloses(waiter.under.as_ref()));
                serials.extend(holders.take(EXAMPLES).map(|holder| holder.own()));
                looks += 1;
                looks == LOOKS
            });
        }
        serials
            .into_iter()
            .filter_map(|serial| Some(self.transactions.get(serial)?.id.to_string()))
            .take(EXAMPLES)
            .collect()
    }

    fn open_transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.transactions.iter().filter(|open| self.covers(open.owner().map(|owner| owner.access)))
    }

    /// With those that have committed and wait for participants to confirm it.
    pub fn transaction_tree(&self) -> Oldest<TransactionReport> {
        let mut doubts: BTreeMap<_, _> =
            self.doubts().map(|doubt| (doubt.id.level(), doubt)).collect();
        // An id may have been reserved long before its transaction began.
        let began =
            |open: &Transaction| self.transactions.get(open.lineage.root()).map(|top| top.began);
        let mut paths: Vec<_> = self
            .open_transactions()
            .map(|open| (!open.is_stored(), began(open), open.lineage.path()))
            .collect();
        let mut left_out = keep_least(&mut paths, ITEMS);
        let serials: Vec<_> =
            paths.into_iter().filter_map(|(.., path)| path.last().copied()).collect();
        let mut items = Vec::new();
        for serial in serials {
            let doubt = doubts
                .remove(&self.transactions[serial].id.level())
                .map(|doubt| doubt.doubt.to_string());
            items.push(self.describe_transaction(serial, doubt));
        }
        doubts.retain(|level, _| self.transactions.find(*level).is_none());
        left_out += doubts.len().saturating_sub(ITEMS);
        items.extend(doubts.into_values().take(ITEMS).map(|doubt| {
            TransactionReport::bare(&doubt.id, doubt.doubt.to_string(), seconds(doubt.age.into()))
        }));
        Oldest { items, left_out }
    }

    fn describe_transaction(&self, serial: Serial, doubt: Option<String>) -> TransactionReport {
        let waiters: Vec<_> =
            self.transactions[serial].waiters.iter().copied().take(EXAMPLES).collect();
        let blocked_by = waiters.into_iter().flat_map(|waiter| self.blockers(waiter)).collect();
        let transaction = &self.transactions[serial];
        let state = match transaction.phase {
            Phase::Active => "active",
            Phase::Settling | Phase::Voting => "committing",
            Phase::Bound => "prepared",
        };
        let some_locks =
            transaction.holdings.entries.iter().take(EXAMPLES).filter_map(|(_, slot)| {
                let record = self.store.record(slot);
                let lock = match record.locks()?.strongest(&transaction.lineage) {
                    Lock::Wrote => "wrote",
                    Lock::Took | Lock::Replaced => "took",
                    Lock::ReadExclusively => "read exclusively",
                    Lock::Read => "read",
                };
                let entry = self.store.entry(slot);
                self.allows(Verb::Read, governing_type(entry.shape(), entry.body())).then(|| {
                    LockReport {
                        lock: lock.to_owned(),
                        type_name: entry.type_name().to_owned(),
                        entry: record.serial,
                    }
                })
            });
        let state = doubt.unwrap_or_else(|| state.to_owned());
        let client = match &transaction.role {
            Role::Manager(manager) => manager.creator(),
            Role::Participant(_) => None,
        };
        TransactionReport {
            depth: transaction.lineage.path().len() - 1,
            client,
            client_name: client.and_then(|client| self.name_of(client)),
            locks: transaction.holdings.entries.len(),
            some_locks: some_locks.collect(),
            blocked_by,
            ..TransactionReport::bare(&transaction.id, state, self.seconds_since(transaction.began))
        }
    }

    pub fn find_transaction(&self, short: &str) -> Option<TransactionId> {
        let mut all = self
            .open_transactions()
            .map(|open| open.id.clone())
            .chain(self.doubts().map(|doubt| doubt.id));
        all.find(|id| id.to_string() == short)
    }
}

impl TransactionReport {
    fn bare(id: &TransactionId, state: String, seconds: f64) -> Self {
        Self {
            id: id.to_string(),
            parent: id.parent().map(|parent| parent.to_string()),
            depth: 0,
            manager: id.manager().to_string(),
            state,
            seconds,
            client: None,
            client_name: None,
            locks: 0,
            some_locks: Vec::new(),
            blocked_by: BTreeSet::new(),
        }
    }
}
