//! One open transaction. Other parts read this, and change it only through `Transactions`.

use std::collections::BTreeSet;

use space_core::ids::{Level, Serial};
use space_core::wire::Span;
use space_core::{AbortCause, TransactionId};

use super::manager::{Manager, Owner};
use super::participant::Participant;
use crate::engine::collections::FewSet;
use crate::engine::ending::Ending;
use crate::engine::ids::{CallKey, WaiterId};
use crate::engine::store::{Lineage, Record, ShapeKey, Slot};
use crate::engine::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Active,
    /// It takes no more work, and waits for its deliveries and its children to be settled.
    Settling,
    /// Its manager, this space, waits for the participants or for the parent's manager.
    Voting,
    /// This space has voted to commit, or has left the outcome to a participant. It can no longer
    /// abort by itself.
    Bound,
}

/// Whether a large transaction's locks and writes are in the journal. They go there in slices before
/// its outcome does, which is then one small effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Staging {
    NotBegun,
    /// Those before this entry are.
    Until(Serial),
    Done,
}

#[derive(Debug)]
pub enum Role {
    Manager(Manager),
    Participant(Participant),
}

#[derive(Debug, Default)]
pub struct Holdings {
    /// Each entry on which it has any lock, in the order of their writing.
    pub entries: FewSet<(Serial, Slot)>,
    /// The shapes that those have, or have had.
    pub shapes: FewSet<ShapeKey>,
}

impl Holdings {
    #[inline]
    pub(super) fn add(&mut self, record: &Record, slot: Slot) {
        self.entries.insert((record.serial, slot));
        self.shapes.insert(record.shape);
    }
}

/// The worst lack of memory for which a transaction or a descendant has been refused something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortage {
    None,
    /// It would fit if the space were less full.
    Passing,
    /// It would not fit an empty space. Its worker cannot tell these two apart.
    Lasting,
}

/// Why a transaction's jobs have failed.
#[derive(Debug)]
pub struct JobFailure {
    pub error: String,
    pub kind: FailureKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// Another attempt may succeed.
    Passing,
    /// The same, and its worker has fallen silent, perhaps killed by the job.
    Silent,
    /// Another attempt would be pointless.
    Final,
    /// It has not failed, but is to come back after this long.
    Snoozed(Span),
}

impl JobFailure {
    pub fn unreported(ending: Ending) -> Self {
        let mut error = "its worker made no report, and its transaction ended".to_owned();
        if let Ending::Aborted(cause) = ending {
            error += &format!(": {cause}");
        }
        if ending != Ending::Aborted(AbortCause::Expired) {
            return Self { error, kind: FailureKind::Passing };
        }
        error += ". The worker died, was cut off, or had all its threads blocked; work that blocks belongs in `run_blocking`";
        Self { error, kind: FailureKind::Silent }
    }
}

#[derive(Debug)]
pub struct Transaction {
    pub id: TransactionId,
    /// In this space's own serials, also where another space is the manager.
    pub lineage: Lineage,
    pub phase: Phase,
    pub role: Role,
    /// When its timer fires. What that means depends on its role and phase.
    pub deadline: Time,
    pub began: Time,
    /// When its phase began.
    pub since: Time,
    pub children: BTreeSet<Serial>,
    /// How many children have ended, and have yet to let go of their entries.
    pub releasing_children: usize,
    pub holdings: Holdings,
    /// What it and its descendants have written, less what they have taken, as it counts toward `memory_bytes`.
    pub growth: isize,
    pub shortage: Shortage,
    pub staging: Staging,
    /// What it counts as itself.
    pub(super) bytes: usize,
    pub deliveries: FewSet<(CallKey, Slot)>,
    pub job_failure: Option<JobFailure>,
    pub waiters: BTreeSet<WaiterId>,
    pub registrations: BTreeSet<Serial>,
    /// At the top level: other managers' descendants that this space has aborted by itself.
    pub given_up: BTreeSet<Level>,
}

impl Transaction {
    pub fn owner(&self) -> Option<Owner> {
        if let Role::Manager(manager) = &self.role { manager.owner } else { None }
    }

    pub fn is_active(&self) -> bool {
        self.phase == Phase::Active
    }

    /// Whether the lease that this space has granted it has run out.
    pub fn has_expired(&self, now: Time) -> bool {
        self.is_active() && matches!(self.role, Role::Manager(_)) && self.deadline <= now
    }

    pub fn is_top_level(&self) -> bool {
        self.lineage.parent().is_none()
    }

    /// The first entry from this one on that it has a lock on.
    pub fn entry_from(&self, from: Serial) -> Option<(Serial, Slot)> {
        self.holdings.entries.first_from((from, Slot::MIN))
    }

    pub fn is_staged(&self) -> bool {
        self.staging != Staging::NotBegun
    }

    /// Whether it is stored, and so outlasts a restart.
    pub fn is_stored(&self) -> bool {
        self.phase == Phase::Bound && self.is_top_level()
    }
}
