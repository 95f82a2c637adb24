//! A call that has not been answered, and what it needs of an entry.

use space_core::RawEntry;
use space_core::ids::Serial;
use space_core::wire::{Action, CallOption, Op, Retries};

use crate::engine::ending::Ending;
use crate::engine::ids::{CallKey, WaiterId};
use crate::engine::store::Want;
use crate::engine::time::Time;

/// Waiting is running it again later.
#[derive(Debug)]
pub struct Call {
    pub key: CallKey,
    /// Its place among waiters, which it keeps however often it runs.
    pub id: WaiterId,
    pub arrived: Time,
    pub op: Op,
    pub options: Vec<CallOption>,
    /// For a commit or abort that has waited: how its transaction ended. The memory of outcomes may
    /// have lost that by the time it runs again.
    pub ending: Option<Ending>,
    /// For a read that waits for background work: the earliest match that others have taken meanwhile.
    pub seen: Option<Box<(Serial, RawEntry)>>,
}

impl Call {
    /// What a lookup or an update needs of an entry.
    pub fn want(&self) -> Want {
        match self.op {
            Op::Lookup { action: Action::Read, .. } => Want::Shared,
            Op::Lookup { action: Action::ReadCommitted, .. } => Want::Committed,
            Op::Lookup { action: Action::ReadDirty, .. } => Want::Dirty,
            _ => Want::Sole,
        }
    }

    /// Whether it is after entries that others may be after too.
    pub fn competes(&self) -> bool {
        matches!(
            self.op,
            Op::Lookup { .. } | Op::Update { .. } | Op::TakeMany { .. } | Op::Remove { .. }
        )
    }

    /// Set if it is a worker's take.
    pub fn retries(&self) -> Option<Retries> {
        match self.op {
            Op::Lookup { action: Action::Work(retries), .. } => Some(retries),
            _ => None,
        }
    }

    /// Whether it waits only for locked matches, and not for new ones.
    pub fn is_if_exists(&self) -> bool {
        matches!(self.op, Op::Lookup { if_exists: true, .. } | Op::Update { .. })
    }

    /// Whether it leaves the entry that it finds as it was.
    pub fn is_peek(&self) -> bool {
        match self.want() {
            Want::Shared => self.op.under().is_none(),
            Want::Sole => false,
            Want::Committed | Want::Dirty => true,
        }
    }
}
