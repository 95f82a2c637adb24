//! A transaction that has its id.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use space_core::codec::Value;
use space_core::wire::{CallOption, Grant, Op, Reply};
use space_core::{Error, SpaceId, TransactionId};

use crate::call::unexpected;
use crate::keep_alive::KeepAlive;
use crate::lease::Lease;
use crate::renewals::Renewed;
use crate::space::Space;

/// The lease of a transaction that is renewed while it is held, and so about how long the locks
/// of a killed client last.
pub(crate) const HELD_LEASE: Duration = Duration::from_secs(9);

/// Dropping the creator's aborts it.
#[derive(Debug)]
pub(crate) struct Begun {
    /// All of the space, whichever partition manages it.
    pub space: Space,
    pub id: TransactionId,
    /// Only the creator's has the lease.
    pub lease: Option<Lease>,
    /// The routing value of a local transaction.
    pub within: Option<Value>,
    renewal: OnceLock<KeepAlive>,
    ended: AtomicBool,
}

impl Begun {
    /// `manager` is a sole server, or one partition.
    pub async fn at(
        manager: Space,
        under: Option<TransactionId>,
        fixed_lease: Option<Duration>,
        within: Option<Value>,
    ) -> Result<Arc<Self>, Error> {
        let lease = fixed_lease.unwrap_or(HELD_LEASE).into();
        let is_plain = under.is_none() && fixed_lease.is_none();
        if let Some((space, grant, now)) =
            is_plain.then(|| manager.session().take_reserved(lease)).flatten()
        {
            return Ok(Self::reserved(manager, space, grant, now, within));
        }
        let (asked, options) =
            (Instant::now(), Vec::from_iter(fixed_lease.map(|_| CallOption::FixedLease)));
        match manager.session().call_with(Op::Begin { lease, under }, options).await? {
            Reply::Begun(id, duration) => {
                let lease = Lease::new(manager, Grant { id: id.lease(), duration }, asked);
                Ok(Self::created(id, lease, fixed_lease.is_none(), within))
            }
            other => Err(unexpected(other)),
        }
    }

    /// For a caller that tries again if the id turns out to be from before a restart. The caller must renew it.
    pub fn spare(manager: &Space) -> Option<Arc<Self>> {
        let session = Some(manager.session()).filter(|session| session.was_last_heard())?;
        let (space, grant) = session.take_spare(HELD_LEASE.into())?;
        let lease = Lease::new(manager.clone(), grant, Instant::now());
        Some(Self::created(TransactionId::new(space, grant.id, None), lease, false, None))
    }

    /// Renews it for as long as it is held.
    pub fn keep_alive(self: &Arc<Self>) {
        self.space.renew_soon(Arc::<Self>::downgrade(self));
    }

    pub fn reserved(
        manager: Space,
        space: SpaceId,
        grant: Grant,
        now: Instant,
        within: Option<Value>,
    ) -> Arc<Self> {
        Self::created(
            TransactionId::new(space, grant.id, None),
            Lease::new(manager, grant, now),
            true,
            within,
        )
    }

    fn created(
        id: TransactionId,
        lease: Lease,
        is_renewed: bool,
        within: Option<Value>,
    ) -> Arc<Self> {
        let session = lease.space.session();
        session.note_transaction_begun();
        let (space, id) = (lease.space.whole(), session.add_key(id));
        let begun = Arc::new(Self {
            space,
            id,
            lease: Some(lease),
            within,
            renewal: OnceLock::new(),
            ended: false.into(),
        });
        if is_renewed {
            begun.keep_alive();
        }
        begun
    }

    pub fn borrowed(space: Space, id: TransactionId) -> Arc<Self> {
        Arc::new(Self {
            space,
            id,
            lease: None,
            within: None,
            renewal: OnceLock::new(),
            ended: false.into(),
        })
    }

    /// Where its commit, abort and state are asked for. Any partition would pass them on.
    pub fn manager(&self) -> Space {
        self.lease
            .as_ref()
            .map_or_else(|| self.space.manager_of(&self.id), |lease| lease.space.clone())
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Relaxed)
    }

    pub fn mark_ended(&self) {
        if !self.ended.swap(true, Ordering::Relaxed) {
            self.lease.iter().for_each(|lease| lease.space.session().note_transaction_ended());
        }
        self.renewal.get().into_iter().for_each(KeepAlive::stop);
    }

    pub fn abort_in_background(&self) {
        let abort = || Op::Abort { transaction: self.id.clone(), wait: None };
        if !self.ended.swap(true, Ordering::Relaxed) && self.manager().session().detach(abort()) {
            self.lease.iter().for_each(|lease| lease.space.session().note_transaction_ended());
        }
    }
}

impl Drop for Begun {
    fn drop(&mut self) {
        if self.lease.is_some() {
            self.abort_in_background();
        }
    }
}

impl Renewed for Begun {
    fn start_renewing(&self) {
        if let Some(lease) = self.lease.as_ref().filter(|_| !self.has_ended()) {
            self.renewal.get_or_init(|| lease.renew_in_background());
        }
    }
}
