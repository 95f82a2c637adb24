//! The options of a call, and what a server must know to carry one out.

use serde::{Deserialize, Serialize};

use super::greeting::Features;
use super::limits::{FEW_IDS, RESERVED_IDS};
use super::op::{Action, Interest, Op};
use super::operator::Topic;
use super::span::Span;
use crate::condition::EncodedTemplate;
use crate::space_id::SpaceId;
use crate::transaction_key::TransactionKey;

/// Changes what an operation does. Each needs a feature of the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CallOption {
    /// On `Renew`: the client will go on renewing, so a stall of the server must not end the lease.
    KeptAlive,
    /// On `Blame`: the job failed because the space was full, so the attempt does not count.
    LackedRoom,
    /// On a call that writes one entry: it stays out of sight for this long.
    Delay(Span),
    /// The same, until this time of day, counted from 1970.
    At(Span),
    /// On `Update`: with no match, the entry is written all the same. That gives `Written`.
    OrWrite,
    /// Entries that are not due yet match too. Not on a call that waits for new entries.
    IncludingDelayed,
    /// On `Count` and `NextPage`: they see what `ReadCommitted` does.
    Committed,
    /// On `Count` and `NextPage`: they see what `ReadDirty` does.
    Dirty,
    /// On `Renew`: a lease that would last longer stays as it is.
    AtLeast,
    /// On `Begin` and `Register`: the client will not renew it, so a test that skips time may end it.
    FixedLease,
    /// On a take of a job: it gives `Job`, and takes turns with other workers' takes.
    Worker {
        /// All takes with the same id have the same templates.
        id: WorkerId,
        /// Whether an older server's `Entry` would not do.
        needs_job: bool,
    },
    /// On `Blame`: the attempt does not count, and the job stays out of sight for this long.
    Snooze(Span),
    /// On a call about a transaction: the key that came with its id.
    Key(TransactionKey),
    /// On `State`, `Commit` and `Abort` from a peer: they are for a named token, which has shown this.
    OnBehalf(Option<TransactionKey>),
    /// The client takes this for the answer of one partition, the one of this id, and asks others too.
    Part(SpaceId),
    /// On a lookup: it takes and locks nothing, and gives `Rank` where it would have found a match.
    Bell,
    /// On `Reserve`: it is for fewer ids.
    Few,
    /// On `NextPage`: it goes on from the end of the last page that the server has made, and gives `PageFrom`.
    Onward,
}

/// Tells a client's workers apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WorkerId(pub u32);

impl CallOption {
    #[inline]
    pub fn feature(self) -> Features {
        match self {
            Self::KeptAlive => Features::KEPT_ALIVE,
            Self::LackedRoom => Features::LACKED_ROOM,
            Self::FixedLease => Features::CENSUS,
            Self::Worker { .. } | Self::Snooze(_) => Features::JOBS,
            Self::Key(_) | Self::OnBehalf(_) => Features::TOKENS,
            Self::Part(_) | Self::Bell => Features::PARTITIONS,
            Self::Few | Self::Onward => Features::AHEAD,
            _ => Features::CONDITIONS,
        }
    }

    /// Whether it only improves a call, so that a server that does not know it can do without.
    pub fn is_hint(self) -> bool {
        matches!(
            self,
            Self::KeptAlive
                | Self::LackedRoom
                | Self::FixedLease
                | Self::Key(_)
                | Self::Worker { needs_job: false, .. }
        )
    }

    pub fn applies_to(self, op: &Op) -> bool {
        match self {
            Self::KeptAlive | Self::AtLeast => matches!(op, Op::Renew { .. }),
            Self::LackedRoom | Self::Snooze(_) => matches!(op, Op::Blame { .. }),
            Self::Worker { .. } => matches!(op.action(), Some(Action::Work(_))),
            Self::Delay(_) | Self::At(_) => {
                matches!(op, Op::Write { .. } | Op::WriteUnless { .. } | Op::Update { .. })
            }
            Self::Key(_) => op.transaction().is_some(),
            Self::OnBehalf(_) => {
                matches!(op, Op::State { .. } | Op::Commit { .. } | Op::Abort { .. })
            }
            Self::Part(_) => true,
            Self::Few => matches!(op, Op::Reserve { .. }),
            Self::Onward => matches!(op, Op::NextPage { .. }),
            Self::Bell => op.action().is_some() || matches!(op, Op::TakeMany { .. }),
            Self::OrWrite => matches!(op, Op::Update { .. }),
            Self::IncludingDelayed => match op {
                Op::Lookup { action, if_exists, .. } | Op::LookupAny { action, if_exists, .. } => {
                    *if_exists && !matches!(action, Action::Work(_))
                }
                Op::Update { .. } | Op::Count { .. } | Op::NextPage { .. } | Op::Remove { .. } => {
                    true
                }
                _ => false,
            },
            Self::Committed | Self::Dirty => matches!(op, Op::Count { .. } | Op::NextPage { .. }),
            Self::FixedLease => matches!(op, Op::Begin { .. } | Op::Register { .. }),
        }
    }
}

impl Features {
    /// Whether a server that knows these would do what the call means.
    #[inline]
    pub fn can_carry_out(self, op: &Op, options: &[CallOption]) -> bool {
        if self.includes(Self::KNOWN) {
            return true;
        }
        let is_new = || {
            matches!(
                op,
                Op::WriteUnless { .. }
                    | Op::LookupAny { .. }
                    | Op::Register { interest: Interest::Removals | Interest::Snapshot, .. }
            ) || op.templates().iter().any(EncodedTemplate::has_range_of_times)
        };
        (self.includes(Self::CONDITIONS) || !is_new())
            && (self.includes(Self::JOBS) || !(op.is_arranged() || matches!(op, Op::Now)))
            && (self.includes(Self::TOKENS)
                || !matches!(
                    op,
                    Op::CreateToken(_)
                        | Op::RevokeToken { .. }
                        | Op::Inspect(Topic::Tokens | Topic::Limits)
                ))
            && (self.includes(Self::PARTITIONS) || !matches!(op, Op::Rule { .. }))
            && options.iter().all(|option| option.is_hint() || self.includes(option.feature()))
    }
}

/// How many ids a `Reserve` with these options gives.
pub fn reserved_ids(options: &[CallOption]) -> u64 {
    if options.contains(&CallOption::Few) { FEW_IDS } else { RESERVED_IDS }
}
