//! A transaction that begins in the partition of its first operation, so that most need only one phase.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use space_core::wire::{CallOption, Grant, Op, Reply};
use space_core::{AbortCause, Error, SpaceId, TransactionError, TransactionId};
use tokio::sync::{oneshot, watch};

use super::begun::{Begun, HELD_LEASE};
use crate::partitions::Partitions;
use crate::session::Started;
use crate::space::Space;

#[derive(Debug)]
pub(crate) struct Late {
    pub(super) space: Space,
    chosen: OnceLock<Arc<Begun>>,
    /// A reserved id with its partition, for when an id is asked for before any operation.
    spare: (Space, SpaceId, Grant),
    choosing: Mutex<Choosing>,
    /// Whether it has chosen, or has been dropped.
    is_settled: watch::Sender<bool>,
}

#[derive(Debug, Default)]
struct Choosing {
    /// They are sent in their order as soon as there is an id, whether or not their futures are being polled.
    first_calls: Vec<FirstCall>,
    is_dropped: bool,
}

#[derive(Debug)]
struct FirstCall {
    partition: Space,
    op: Op,
    options: Vec<CallOption>,
    caller: oneshot::Sender<Result<Started, Error>>,
}

fn has_been_dropped() -> Error {
    TransactionError::cannot_join(AbortCause::Requested).into()
}

impl Late {
    /// `None` if there is no id to spare.
    pub async fn new(space: &Space, partitions: &Partitions) -> Result<Option<Arc<Self>>, Error> {
        // With its manager at home, a program without routed types never needs a second partition.
        let session = partitions.first_reachable();
        let mut spare = session.take_spare(HELD_LEASE.into());
        if spare.is_none() {
            session
                .call_with(Op::Reserve { lease: HELD_LEASE.into() }, vec![CallOption::Few])
                .await?;
            spare = session.take_spare(HELD_LEASE.into());
        }
        let spare = spare.map(|(id, grant)| (space.through(session), id, grant));
        let late = |spare| Self {
            space: space.clone(),
            chosen: OnceLock::new(),
            spare,
            choosing: Mutex::default(),
            is_settled: Default::default(),
        };
        Ok(spare.map(late).map(Arc::new))
    }

    fn choosing(&self) -> MutexGuard<'_, Choosing> {
        self.choosing.lock().unwrap_or_else(PoisonError::into_inner)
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
        self.chosen().unwrap_or_else(|| {
            self.choose(|| Begun::reserved(manager.clone(), *id, *grant, Instant::now(), None))
        })
    }

    fn choose(&self, begin: impl FnOnce() -> Arc<Begun>) -> &Arc<Begun> {
        let mut choosing = self.choosing();
        let chosen = self.chosen.get_or_init(|| {
            let begun = begin();
            for FirstCall { partition, mut op, options, caller } in
                choosing.first_calls.drain(..).filter(|call| !call.caller.is_closed())
            {
                op.set_under(Some(begun.id.clone()));
                // If the caller has gone just now, this abandons the call.
                let _ = caller.send(partition.session().start(op, options));
            }
            if choosing.is_dropped {
                begun.abort_in_background();
            }
            begun
        });
        self.is_settled.send_replace(true);
        chosen
    }

    /// Waits until it has chosen. Dropping the future changes nothing.
    pub async fn choice(&self) -> Result<(), Error> {
        let _ = self.is_settled.subscribe().wait_for(|is_settled| *is_settled).await;
        self.chosen().map(drop).ok_or_else(has_been_dropped)
    }

    /// Makes a call under it, and chooses that partition if it has not chosen yet. Dropping the future abandons the call.
    pub async fn call(
        self: &Arc<Self>,
        partition: &Space,
        mut op: Op,
        options: Vec<CallOption>,
    ) -> Result<(Reply, Instant), Error> {
        let (caller, started) = oneshot::channel();
        {
            let mut choosing = self.choosing();
            if let Some(begun) = self.chosen() {
                op.set_under(Some(begun.id.clone()));
                let _ = caller.send(partition.session().start(op, options));
            } else if !choosing.is_dropped {
                choosing.first_calls.push(FirstCall {
                    partition: partition.clone(),
                    op,
                    options,
                    caller,
                });
                if choosing.first_calls.len() == 1 {
                    partition.spawn_detached(Arc::clone(self).begin_at(partition.clone()));
                }
            } else {
                return Err(has_been_dropped());
            }
        }
        started.await.map_err(|_| Error::Closed)??.await
    }

    async fn begin_at(self: Arc<Self>, partition: Space) {
        match Begun::at(partition, None, None, None).await {
            // If `fix` has come between, dropping this one aborts it.
            Ok(begun) => _ = self.choose(|| begun),
            Err(error) => self.fail_first_calls(&error),
        }
    }

    fn fail_first_calls(&self, error: &Error) {
        let failed = std::mem::take(&mut self.choosing().first_calls);
        failed.into_iter().for_each(|call| drop(call.caller.send(Err(error.clone()))));
    }

    pub(super) fn abort_in_background(&self) {
        self.choosing().is_dropped = true;
        self.is_settled.send_replace(true);
        match self.chosen() {
            Some(begun) => begun.abort_in_background(),
            None => self.fail_first_calls(&has_been_dropped()),
        }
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
