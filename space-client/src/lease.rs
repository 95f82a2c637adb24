//! Leases: renewing and cancelling.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use space_core::wire::{CallOption, Grant, MAX_BATCH, Op, Reply, Span};
use space_core::{Error, Fence, LeaseId, ids};

use crate::call::{Call, unexpected};
use crate::partitions::Race;
use crate::space::Space;

/// The right of an entry, a registration or a transaction to exist for a time.
///
/// Dropping it does nothing. Handles to one lease compare equal.
#[derive(Clone)]
pub struct Lease {
    pub(crate) space: Space,
    pub(crate) id: ids::LeaseId,
    /// `None` for a handle that was made from an id, until it is renewed.
    pub(crate) granted: Option<Span>,
    /// When the grant was asked for. Counting from then needs no agreement between clocks.
    asked: Instant,
}

impl Lease {
    pub(crate) fn new(space: Space, grant: Grant, asked: Instant) -> Self {
        Self { space, id: grant.id, granted: Some(grant.duration), asked }
    }

    /// What [`Space::lease`] makes a handle of again, in any program.
    pub fn id(&self) -> LeaseId {
        LeaseId::__new(self.id)
    }

    /// Greater than the fence of every entry that was written to this space earlier.
    ///
    /// Under a transaction, rely on that only after the commit. With partitions, see [`Fence`].
    pub fn fence(&self) -> Fence {
        self.id().__fence()
    }

    /// The length of this handle's latest grant, or zero if it has had none. `Duration::MAX` means for ever.
    pub fn granted(&self) -> Duration {
        self.granted.unwrap_or(Span::ZERO).into()
    }

    /// What is left of that grant, at least.
    pub fn remaining(&self) -> Duration {
        Span::from(self.granted()).less(self.asked.elapsed()).into()
    }

    /// Makes the lease end `duration` from now, be that sooner or later, and gives what was granted.
    ///
    /// If the future is dropped, the renewal may still happen.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownLease`] if the lease has ended, or its entry has been taken for good.
    pub async fn renew(&mut self, duration: Duration) -> Result<Duration, Error> {
        let space = self.space.clone();
        space.renew_all(std::slice::from_mut(self), duration).await?.remove(0)
    }

    /// Ends the lease now: the entry goes, the events stop, or the transaction aborts.
    ///
    /// Success does not prove that nobody has the entry: a take that is uncommitted, or has not
    /// returned within a second, keeps its copy.
    ///
    /// If the future is dropped, the lease may still be cancelled. It fails as [`renew`](Self::renew) does.
    pub fn cancel(&self) -> Call<()> {
        let mut lease = self.clone();
        Call::new(async move { lease.renew(Duration::ZERO).await.map(drop) })
    }

    pub(crate) fn cancel_in_background(&self) {
        _ = self.space.session().detach(Op::Renew { leases: vec![self.id], duration: Span::ZERO });
    }
}

impl Space {
    /// A handle to a lease that was granted earlier, perhaps to another program.
    ///
    /// This asks nothing of the server, so a lease that has ended shows when it is renewed or cancelled.
    pub fn lease(&self, id: LeaseId) -> Lease {
        Lease { space: self.clone(), id: id.__parts(), granted: None, asked: Instant::now() }
    }

    /// Renews many leases of this space, and gives each one's grant or [`Error::UnknownLease`].
    ///
    /// If the future is dropped, any of the renewals may still happen.
    ///
    /// # Errors
    ///
    /// If the space cannot be asked. Leases go 4,096 at a time, so earlier ones may be renewed.
    pub async fn renew_all(
        &self,
        leases: &mut [Lease],
        duration: Duration,
    ) -> Result<Vec<Result<Duration, Error>>, Error> {
        self.renew_with(leases, duration, &[]).await
    }

    pub(crate) async fn renew_with(
        &self,
        leases: &mut [Lease],
        duration: Duration,
        options: &[CallOption],
    ) -> Result<Vec<Result<Duration, Error>>, Error> {
        let mut results = Vec::with_capacity(leases.len());
        for batch in leases.chunks_mut(MAX_BATCH) {
            let asked = Instant::now();
            let grants = match self.meet().await? {
                Some(_) => Box::pin(self.renew_in_partitions(batch, duration, options)).await?,
                None => {
                    self.renew_here(batch.iter().map(|lease| lease.id).collect(), duration, options)
                        .await?
                }
            };
            results.extend(batch.iter_mut().zip(grants).map(|(lease, grant)| {
                (lease.granted, lease.asked) = (Some(grant.unwrap_or(Span::ZERO)), asked);
                grant.map(Duration::from).ok_or(Error::UnknownLease)
            }));
        }
        Ok(results)
    }

    async fn renew_here(
        &self,
        leases: Vec<ids::LeaseId>,
        duration: Duration,
        options: &[CallOption],
    ) -> Result<Vec<Option<Span>>, Error> {
        let count = leases.len();
        match self
            .__call_with(Op::Renew { leases, duration: duration.into() }, options.to_vec())
            .await?
        {
            Reply::Renewed(grants) if grants.len() == count => Ok(grants),
            other => Err(unexpected(other)),
        }
    }

    /// A lease that is known only by its id is looked for everywhere, and stays with the partition that has it.
    async fn renew_in_partitions(
        &self,
        leases: &mut [Lease],
        duration: Duration,
        options: &[CallOption],
    ) -> Result<Vec<Option<Span>>, Error> {
        let (mut calls, mut unanswered) = (Race::new([]), vec![0_usize; leases.len()]);
        for partition in self.parts() {
            let may_be_here = |Lease { space, .. }: &Lease| {
                !space.is_part()
                    || !space.is_same_client(self)
                    || Arc::ptr_eq(space.session(), partition.session())
            };
            let here = leases.iter().enumerate().filter(|(_, lease)| may_be_here(lease));
            let (positions, ids): (Vec<_>, Vec<_>) =
                here.map(|(position, lease)| (position, lease.id)).unzip();
            positions.iter().for_each(|position| unanswered[*position] += 1);
            if !ids.is_empty() {
                calls.push(async move {
                    (partition.renew_here(ids, duration, options).await, positions, partition)
                });
            }
        }
        let mut grants = vec![None; leases.len()];
        while unanswered.iter().any(|count| *count > 0)
            && let Some((answer, positions, partition)) = calls.next().await
        {
            for (position, grant) in positions.into_iter().zip(answer?) {
                unanswered[position] = unanswered[position].saturating_sub(1);
                if grant.is_some() {
                    (grants[position], unanswered[position], leases[position].space) =
                        (grant, 0, partition.clone());
                }
            }
        }
        Ok(grants)
    }

    /// Cancels many leases of this space, and says of each whether it was still known.
    ///
    /// If the future is dropped, any of the leases may still be cancelled.
    ///
    /// # Errors
    ///
    /// As for [`renew_all`](Self::renew_all).
    pub async fn cancel_all(&self, leases: &[Lease]) -> Result<Vec<Result<(), Error>>, Error> {
        let results = self.renew_all(&mut leases.to_vec(), Duration::ZERO).await?;
        Ok(results.into_iter().map(|result| result.map(drop)).collect())
    }
}

impl PartialEq for Lease {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Lease {}

impl Hash for Lease {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease").field("id", &self.id).field("granted", &self.granted()).finish()
    }
}
