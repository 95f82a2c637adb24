//! A call that has not been answered, and what it needs of an entry.

use space_core::RawEntry;
use space_core::ids::Serial;
use space_core::wire::{Action, CallOption, Op, Retries};

use super::turns::WorkerKey;
use crate::engine::ending::Ending;
use crate::engine::ids::{CallKey, WaiterId};
use crate::engine::store::{Need, Reach, Want};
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
    /// Whether its transaction's manager, which is another space, has checked its key.
    pub has_good_key: bool,
}

impl Call {
    #[inline]
    pub fn has(&self, option: CallOption) -> bool {
        self.options.contains(&option)
    }

    /// What it needs of an entry, if it looks for any.
    #[inline]
    pub fn need(&self) -> Need {
        let want = match (&self.op, self.op.action()) {
            (Op::WriteUnless { unless, .. }, _) => {
                return Need { want: Want::Absence(*unless), reach: Reach::All };
            }
            (_, Some(Action::Read)) => Want::Shared,
            (_, Some(Action::ReadCommitted)) => Want::Committed,
            (_, Some(Action::ReadDirty)) => Want::Dirty,
            _ if self.has(CallOption::Dirty) => Want::Dirty,
            _ if self.has(CallOption::Committed) => Want::Committed,
            (Op::Count { .. } | Op::NextPage { .. }, _) => Want::Shared,
            _ => Want::Sole,
        };
        Need {
            want,
            reach: if self.has(CallOption::IncludingDelayed) { Reach::All } else { Reach::Due },
        }
    }

    /// Whether it is after entries that others may be after too.
    pub fn competes(&self) -> bool {
        self.op.action().is_some()
            || matches!(self.op, Op::Update { .. } | Op::TakeMany { .. } | Op::Remove { .. })
    }

    /// Set if it is a worker's take.
    pub fn retries(&self) -> Option<Retries> {
        if let Action::Work(retries) = self.op.action()? { Some(retries) } else { None }
    }

    /// Set if it takes turns with other workers' takes.
    #[inline]
    pub fn worker(&self) -> Option<WorkerKey> {
        self.options.iter().find_map(|option| match option {
            CallOption::Worker { id, .. } => Some((self.key.client, *id)),
            _ => None,
        })
    }

    /// Whether it waits only for locked matches, and not for new ones.
    pub fn is_if_exists(&self) -> bool {
        matches!(
            self.op,
            Op::Lookup { if_exists: true, .. }
                | Op::LookupAny { if_exists: true, .. }
                | Op::Update { .. }
        )
    }

    /// Whether it leaves the entry that it finds as it was, and changes nothing else.
    #[inline]
    pub fn is_peek(&self) -> bool {
        !matches!(self.op, Op::Lookup { action: Action::Take | Action::Work(_), .. })
            && match self.need().want {
                Want::Shared => self.op.under().is_none(),
                Want::Sole | Want::Absence(_) => false,
                Want::Committed | Want::Dirty => true,
            }
    }
}
