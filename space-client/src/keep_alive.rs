//! Renews a lease in the background.

use std::convert::Infallible;
use std::fmt;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use smallvec::{SmallVec, smallvec};
use space_core::Error;
use space_core::ids::LeaseId;
use space_core::wire::CallOption;
use tokio::time::{sleep, timeout};

use crate::lease::Lease;
use crate::session::Session;
use crate::task::Task;

/// Keeps a renewal loop from spinning on a tiny lease.
const SHORTEST_RENEWAL_PAUSE: Duration = Duration::from_millis(1);

/// How far a lease whose length is not known is kept ahead.
const UNKNOWN_LENGTH: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
struct Renewal {
    length: Duration,
    options: &'static [CallOption],
}

impl Lease {
    /// Renews the lease for its granted length, again and again, until the guard is dropped.
    ///
    /// While the client is connected, neither its own traffic nor a stall of the server ends it.
    /// A handle from [`Space::lease`](crate::Space::lease) that has had no grant keeps at least 10 s left.
    pub fn keep_alive(&self) -> KeepAlive {
        // The first renewal goes at once, since it tells the server to make up for its stalls.
        self.renew_after(if self.granted() == Duration::MAX {
            Duration::MAX
        } else {
            Duration::ZERO
        })
    }

    /// For a transaction or a registration, for which the server makes up unasked.
    pub(crate) fn renew_in_background(&self) -> KeepAlive {
        self.renew_after(self.pause())
    }

    fn renew_after(&self, pause: Duration) -> KeepAlive {
        let places: SmallVec<[_; 1]> = match self.space.is_part() || self.space.is_direct() {
            true => smallvec![Arc::clone(self.space.session())],
            false => {
                self.space.parts().iter().map(|anywhere| Arc::clone(anywhere.session())).collect()
            }
        };
        places.iter().for_each(|session| session.set_kept_alive(self.id, true));
        KeepAlive {
            renewals: self.space.spawn(self.clone().renew_until_lost(pause)),
            lost: None,
            lease: self.id,
            places,
        }
    }

    /// Two renewals in a row can fail before the lease ends.
    fn pause(&self) -> Duration {
        (self.remaining() / 3).max(SHORTEST_RENEWAL_PAUSE)
    }

    async fn renew_until_lost(mut self, mut pause: Duration) -> Error {
        let renewal = match self.granted {
            Some(length) => Renewal { length: length.into(), options: &[CallOption::KeptAlive] },
            None => Renewal {
                length: UNKNOWN_LENGTH,
                options: &[CallOption::KeptAlive, CallOption::AtLeast],
            },
        };
        loop {
            sleep(pause).await;
            // Boxed, since most transactions end before their first renewal.
            let unheard = Box::pin(self.clone().renew_without_answers(renewal));
            let renewed = tokio::select! {
                biased;
                renewed = Box::pin(self.renew_once(renewal)) => renewed,
                never = unheard => match never {},
            };
            match renewed {
                Ok(_) => {}
                Err(Error::Unreachable { .. } | Error::OutcomeUnknown | Error::Limit { .. })
                    if !self.remaining().is_zero() => {}
                Err(error) => return error,
            }
            pause = self.pause();
        }
    }

    /// The server renews at once, but its answer can wait for a slow disk, or for a majority.
    async fn renew_without_answers(mut self, renewal: Renewal) -> Infallible {
        let period = (renewal.length / 3).max(SHORTEST_RENEWAL_PAUSE);
        sleep(period).await;
        loop {
            let _ =
                timeout(period, async { (self.renew_once(renewal).await, pending::<()>().await) })
                    .await;
        }
    }

    async fn renew_once(
        &mut self,
        Renewal { length, options }: Renewal,
    ) -> Result<Duration, Error> {
        let space = self.space.clone();
        space.renew_with(std::slice::from_mut(self), length, options).await?.remove(0)
    }
}

/// Renews a lease until it is dropped. The lease then runs out by itself.
#[must_use = "the lease is renewed only while this is held"]
pub struct KeepAlive {
    renewals: Task<Error>,
    lost: Option<Error>,
    lease: LeaseId,
    places: SmallVec<[Arc<Session>; 1]>,
}

impl Drop for KeepAlive {
    fn drop(&mut self) {
        self.places.iter().for_each(|session| session.set_kept_alive(self.lease, false));
    }
}

impl fmt::Debug for KeepAlive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeepAlive").field("lost", &self.lost).finish_non_exhaustive()
    }
}

impl KeepAlive {
    /// Waits until the lease can no longer be renewed, and says why.
    ///
    /// Dropping the future does not stop the renewals.
    pub async fn lost(&mut self) -> Error {
        match &self.lost {
            Some(cause) => cause.clone(),
            None => self.lost.insert((&mut self.renewals.0).await.unwrap_or(Error::Closed)).clone(),
        }
    }

    pub(crate) fn stop(&self) {
        self.renewals.0.abort();
    }
}
