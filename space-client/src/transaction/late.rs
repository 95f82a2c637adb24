//! A transaction that begins in the partition of its first operation, so that most need only one phase.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use space_core::wire::{Grant, Op};
use space_core::{AbortCause, Error, SpaceId, TransactionError, TransactionId};
use tokio::sync::Mutex;

use super::begun::{Begun, HELD_LEASE};
use crate::partitions::Partitions;
use crate::space::Space;

#[derive(Debug)]
pub(crate) struct Late {
    pub(super) space: Space,
    chosen: OnceLock<Arc<Begun>>,
    /// A reserved id with its partition, for when an id is asked for before any operation.
    spare: (Space, SpaceId, Grant),
    /// The first operations wait here, in their order.
    choosing: Mutex<()>,
    is_dropped: AtomicBool,
}

impl Late {
    /// `None` if no partition has an id to spare.
    pub async fn new(space: &Space, partitions: &Partitions) -> Result<Option<Arc<Self>>, Error> {
        let spare = || {
            let mut reachable =
                partitions.sessions().iter().filter(|session| session.was_last_heard());
            reachable.find_map(|session| {
                session
                    .take_spare(HELD_LEASE.into())
                    .map(|(id, grant)| (space.through(session), id, grant))
            })
        };
        let spare = match spare() {
            found @ Some(_) => found,
            None => {
                let _alone = partitions.reserving.lock().await;
                match (
                    spare(),
                    partitions.sessions().iter().find(|session| session.was_last_heard()),
                ) {
                    (None, Some(session)) => session
                        .call(Op::Reserve { lease: HELD_LEASE.into() })
                        .await
                        .map(|_| spare())?,
                    (found, _) => found,
                }
            }
        };
        let late = |spare| Self {
            space: space.clone(),
            chosen: OnceLock::new(),
            spare,
            choosing: Mutex::new(()),
            is_dropped: false.into(),
        };
        Ok(spare.map(late).map(Arc::new))
    }

    pub(super) fn chosen(&self) -> Option<&Arc<Begun>> {
        self.chosen.get()
    }

    pub fn chosen_id(&self) -> Option<TransactionId> {
        Some(self.chosen()?.id.clone())
    }

    /// Chooses now, if it has not yet.
    pub fn fix(&self) -> &Arc<Begun> {
        let (manager, id, grant) = &self.spare;
        self.chosen
            .get_or_init(|| Begun::reserved(manager.clone(), *id, *grant, Instant::now(), None))
    }

    /// Chooses this partition, if it has not chosen yet. Dropping the future leaves the choice open.
    pub async fn bind(&self, partition: &Space) -> Result<TransactionId, Error> {
        let _in_order = self.choosing.lock().await;
        if self.chosen().is_none() && !self.is_dropped.load(SeqCst) {
            // If `fix` has come between, dropping this one aborts it.
            let _ = self.chosen.set(Begun::at(partition.clone(), None, None, None).await?);
        }
        if self.is_dropped.load(SeqCst) {
            self.abort_in_background();
        }
        self.chosen_id().ok_or_else(|| TransactionError::cannot_join(AbortCause::Requested).into())
    }

    pub(super) fn abort_in_background(&self) {
        self.is_dropped.store(true, SeqCst);
        self.chosen().into_iter().for_each(|begun| begun.abort_in_background());
    }
}

impl Drop for Late {
    fn drop(&mut self) {
        let (manager, id, grant) = &self.spare;
        if self
            .chosen()
            .is_none_or(|begun| (begun.id.manager(), begun.id.lease()) != (*id, grant.id))
        {
            manager.session().return_spare(*grant);
        }
    }
}
