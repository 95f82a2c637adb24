//! Registering for events.

use std::time::{Duration, Instant};

use bytes::Bytes;
use space_core::__private::{Op, Reply};
use space_core::{Error, Template};

use super::{Call, Query, Target, unexpected};
use crate::{Events, Lease};

/// The least lease of a registration that is renewed while it is held.
const HELD_LEASE: Duration = Duration::from_secs(60);

/// A `notify`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Notify<T> {
    target: Target,
    query: Query<T>,
    fixed_lease: Option<Duration>,
    handback: Option<Bytes>,
}

impl<T> Notify<T> {
    pub(crate) fn new(target: Target, template: &impl Template<Output = T>) -> Self {
        Self { target, query: Query::new(template), fixed_lease: None, handback: None }
    }

    /// Ends the registration after this long, instead of renewing it while it is held.
    pub fn lease(self, lease: Duration) -> Self {
        Self { fixed_lease: Some(lease), ..self }
    }

    /// Puts these bytes in every event.
    pub fn handback(self, handback: impl AsRef<[u8]>) -> Self {
        Self { handback: Some(Bytes::copy_from_slice(handback.as_ref())), ..self }
    }

    under!();
}

impl<T: 'static> IntoFuture for Notify<T> {
    type Output = Result<Events<T>, Error>;
    type IntoFuture = Call<Events<T>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { target: Target { space, under }, query, fixed_lease, handback } = self;
        Call::new(async move {
            let asked = Instant::now();
            // Two thirds of it are always left, so it outlasts the retry window.
            let held_lease = HELD_LEASE.max(space.retry_window().saturating_mul(2));
            let op = Op::Notify {
                template: query.template?,
                lease: fixed_lease.unwrap_or(held_lease).into(),
                under,
            };
            let lease = match space.session().call(op).await? {
                Reply::Registered(grant) => Lease::new(space, grant, asked),
                other => return Err(unexpected(other)),
            };
            let renewal = fixed_lease.is_none().then(|| lease.keep_alive());
            Ok(Events::start(lease, renewal, query.decode, handback))
        })
    }
}
