//! Takes a worker's jobs.

use std::pin::{Pin, pin};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use space_core::condition::EncodedTemplate;
use space_core::ids::LeaseId;
use space_core::routing::PartitionIndex;
use space_core::wire::{Action, CallOption, Op, Reply, Retries, Span};
use space_core::{Error, RawEntry, TransactionId};
use tokio::sync::watch;

use super::attempt::Phase;
use super::signals::{Signals, unless};
use super::slots::Slots;
use crate::call::{Patience, unexpected};
use crate::keep_alive::KeepAlive;
use crate::route::{Plan, Team};
use crate::space::Space;
use crate::transaction::{AbortUnlessEnded, Begun, Transaction};

/// The bounds of the time for which a job is left to newer workers.
const LEAVE_FOR: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(60));

pub(super) struct JobSource {
    pub space: Space,
    pub templates: (EncodedTemplate, Vec<EncodedTemplate>),
    pub option: CallOption,
    pub retries: Retries,
    pub lease: Option<Duration>,
    pub timeout: Option<Duration>,
    pub phase: watch::Receiver<Phase>,
    /// When it began to meet jobs that are too new for it, and when it last did.
    pub too_new: Mutex<Option<(Instant, Instant)>>,
    pub team: Team,
    pub slots: Slots,
}

pub(super) struct Taken {
    pub entry: RawEntry,
    /// The job's id and the attempt's number, unless the server is too old to say.
    pub details: Option<(LeaseId, u32)>,
    pub txn: AbortUnlessEnded,
    pub renewal: Option<Box<KeepAlive>>,
}

/// `None` if no job is wanted any more.
pub(super) type Next = Result<Option<Taken>, Error>;

impl Taken {
    fn of(reply: Reply, txn: Transaction, renewal: Option<Box<KeepAlive>>) -> Result<Self, Error> {
        let (entry, details) = match reply {
            Reply::Job(entry, id, number) => (entry, Some((id, number))),
            Reply::Entry(entry) => (entry, None),
            other => return Err(unexpected(other)),
        };
        Ok(Self { entry, details, txn: AbortUnlessEnded(txn), renewal })
    }
}

pub(super) async fn unless_finishing(
    take: Pin<&mut impl Future<Output = Result<Taken, Error>>>,
    signals: &mut Signals,
) -> Next {
    unless(take, |context| signals.finishing.poll(context)).await.transpose()
}

impl JobSource {
    /// The take must have been counted.
    pub async fn next_job(&self, signals: &mut Signals) -> Next {
        unless_finishing(pin!(self.take()), signals).await
    }

    /// True if a job's slot is to take another, which is then counted. Unless it `is_over`, the job still counts as running.
    pub fn begin_take_after_a_job(&self, is_over: bool) -> bool {
        *self.phase.borrow() == Phase::Taking && self.slots.begin_take(usize::from(!is_over))
    }

    /// Tries until it has a job, or an error that waiting cannot cure.
    pub async fn take(&self) -> Result<Taken, Error> {
        let mut failed = None;
        if let Some(txn) = self.spare_for_a_plain_take() {
            let (take, options) = (self.lookup(Some(txn.own_id())), vec![self.option]);
            match self.space.session().call_timed(take, options).await {
                Ok((reply, _)) => return Taken::of(reply, txn, None),
                Err(error) => failed = Some(error),
            }
        }
        Box::pin(self.take_patiently(failed)).await
    }

    /// Most takes need neither a plan nor a lease of their own.
    fn spare_for_a_plain_take(&self) -> Option<Transaction> {
        let is_plain = self.lease.is_none() && self.space.is_direct();
        let spare = is_plain.then(|| Begun::spare(&self.space))??;
        spare.keep_alive();
        Some(Transaction::of(spare))
    }

    fn lookup(&self, under: Option<TransactionId>) -> Op {
        Op::lookup(self.templates.clone(), Action::Work(self.retries), false, Span::FOREVER, under)
    }

    async fn take_patiently(&self, mut failed: Option<Error>) -> Result<Taken, Error> {
        let mut patience = Patience::default();
        loop {
            if let Some(error) = failed {
                patience.wait_out(error, "a worker cannot take a job").await?;
            }
            match self.take_by_plan().await {
                Ok(taken) => return Ok(taken),
                Err(error) => failed = Some(error),
            }
        }
    }

    async fn take_by_plan(&self) -> Result<Taken, Error> {
        let (target, mut take) = (self.space.target(), self.lookup(None));
        let plan = Plan::of(&target, &mut take).await?;
        let taken = match plan.places[..] {
            [only] => self.take_at(&plan, only, take).await?,
            _ => {
                let mut at_once = take.clone();
                at_once.timeout_mut().into_iter().for_each(|timeout| *timeout = Span::ZERO);
                let attempt = |place| self.take_at(&plan, place, at_once.clone());
                Box::pin(plan.go_round(&take, &[], Some(&self.team), attempt)).await?
            }
        };
        taken.ok_or_else(|| unexpected(Reply::Nothing))
    }

    /// The job's transaction is managed where the job lies.
    async fn take_at(
        &self,
        plan: &Plan<'_>,
        place: PartitionIndex,
        take: Op,
    ) -> Result<Option<Taken>, Error> {
        let manager = plan.space_at(place);
        let (begun, has_its_lease) = match Begun::spare(&manager) {
            Some(spare) if self.lease.is_none() => {
                spare.keep_alive();
                (spare, true)
            }
            Some(spare) => (spare, false),
            None => (Begun::at(manager, None, self.lease, None).await?, true),
        };
        let txn = Transaction::of(begun);
        let custom = self.lease.and_then(|length| Some((length, txn.lease()?)));
        let renewal = async move {
            let Some((length, mut lease)) = custom else {
                return Ok(None);
            };
            if !has_its_lease {
                match Box::pin(lease.renew(length)).await {
                    // The take then fails too, with a better cause.
                    Ok(_) | Err(Error::UnknownLease) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(Some(Box::new(lease.renew_in_background())))
        };
        let target = txn.target();
        let plan = plan.under(&target);
        let (renewal, take) = (pin!(renewal), pin!(plan.call_at(place, take, vec![self.option])));
        let (renewal, (reply, ..)) = tokio::try_join!(biased; renewal, take)?;
        (reply != Reply::Nothing).then(|| Taken::of(reply, txn, renewal)).transpose()
    }

    /// For how long to leave a job that is too new, and whether it is the first in a while. The time
    /// grows, or a few such jobs at the front of the queue would keep the worker from all others.
    pub fn leave_to_newer_workers(&self) -> (Duration, bool) {
        let (mut too_new, now) =
            (self.too_new.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        let first =
            too_new.filter(|(_, last)| now - *last < 2 * LEAVE_FOR.1).map(|(first, _)| first);
        *too_new = Some((first.unwrap_or(now), now));
        let grown =
            first.map_or(Duration::ZERO, |first| now - first).clamp(LEAVE_FOR.0, LEAVE_FOR.1);
        (grown.max(self.retries.backoff.into()), first.is_none())
    }
}
