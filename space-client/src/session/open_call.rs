//! One call that has not returned, and what the server may hold for it.

use std::task::Waker;
use std::time::{Duration, Instant};

use space_core::Error;
use space_core::wire::{Action, CallOption, Op, Reply};

/// A server that leaves a renewal unanswered for so long is not getting on with a close either.
const OVERDUE_RENEWAL: Duration = Duration::from_secs(5);

/// What the server holds for a call that it has carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ServerHolds {
    /// Nothing. The call can be repeated freely.
    None,
    /// A registration or transaction, which ends by itself if it is never used.
    Lease,
    /// The receipt for a change.
    Change,
    /// A taken entry, which stays locked until it is acknowledged.
    Entry,
}

impl ServerHolds {
    pub fn of(op: &Op, options: &[CallOption]) -> Self {
        match op {
            _ if options.contains(&CallOption::Bell) => Self::None,
            _ if op.action().is_some_and(Action::takes) => Self::Entry,
            Op::TakeMany { .. } => Self::Entry,
            Op::Lookup { .. }
            | Op::LookupAny { .. }
            | Op::Attest { .. }
            | Op::Count { .. }
            | Op::NextEvents { .. }
            | Op::NextPage { .. }
            | Op::Blame { .. }
            | Op::State { .. }
            | Op::Attend { .. }
            | Op::Answer { .. }
            | Op::Inspect(_)
            | Op::OpenView { .. }
            | Op::Scan { .. }
            | Op::InDoubt
            | Op::Rule { .. }
            | Op::Waits { .. }
            | Op::HoldCommits { .. }
            | Op::Relocate(_)
            | Op::BreakDeadlock { .. }
            | Op::Now => Self::None,
            Op::Register { .. } | Op::Begin { .. } | Op::Reserve { .. } => Self::Lease,
            Op::Write { .. }
            | Op::WriteUnless { .. }
            | Op::WriteAll { .. }
            | Op::Remove { .. }
            | Op::Update { .. }
            | Op::Renew { .. }
            | Op::Commit { .. }
            | Op::Abort { .. }
            | Op::Join { .. }
            | Op::Restore { .. }
            | Op::Swap { .. }
            | Op::Rotate { .. }
            | Op::CreateToken(_)
            | Op::RevokeToken { .. }
            | Op::Force { .. } => Self::Change,
        }
    }
}

#[derive(Debug)]
pub(super) enum Stage {
    Asking(Op),
    Answered(Reply),
    /// Decided here, with nothing left to tell the server.
    Failed(Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sent {
    Never,
    Once,
    Again,
}

#[derive(Debug)]
pub(super) struct OpenCall {
    pub stage: Stage,
    pub options: Vec<CallOption>,
    pub server_holds: ServerHolds,
    /// Set when the call is first sent or found waiting, which spares it a look at the clock.
    pub opened: Option<Instant>,
    pub sent: Sent,
    pub caller: Caller,
}

#[derive(Debug)]
pub(super) enum Caller {
    Waiting(Waker),
    Woken,
    Nobody,
}

impl OpenCall {
    pub fn may_have_taken_effect(&self) -> bool {
        self.is_on_its_way()
            && matches!(self.server_holds, ServerHolds::Change | ServerHolds::Entry)
    }

    pub fn is_unanswered(&self) -> bool {
        matches!(self.stage, Stage::Asking(_))
    }

    pub fn is_on_its_way(&self) -> bool {
        self.is_unanswered() && self.sent != Sent::Never
    }

    pub fn is_overdue_renewal(&self) -> bool {
        matches!(self.stage, Stage::Asking(Op::Renew { .. }))
            && self.opened.is_some_and(|time| time.elapsed() > OVERDUE_RENEWAL)
    }

    pub fn is_unanswered_abort(&self) -> bool {
        matches!(self.stage, Stage::Asking(Op::Abort { .. }))
    }

    pub fn is_known_to_server(&self) -> bool {
        self.sent != Sent::Never && !matches!(self.stage, Stage::Failed(_))
    }
}

pub fn shorten_timeout(op: &mut Op, waited: Duration) {
    let limit = match op {
        Op::Commit { wait, .. } | Op::Abort { wait, .. } => wait.as_mut(),
        _ => op.timeout_mut(),
    };
    if let Some(limit) = limit {
        *limit = limit.less(waited);
    }
}
