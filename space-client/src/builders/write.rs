//! Writing and updating.

use std::time::{Duration, Instant};

use space_core::__private::{Op, Reply, Span};
use space_core::{Error, RawEntry, Template};

use super::{Call, Query, Target, unexpected};
use crate::{Lease, Updated};

/// A `write`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Write {
    target: Target,
    entry: Result<RawEntry, Error>,
    lease: Span,
}

impl Write {
    pub(crate) fn new(target: Target, entry: Result<RawEntry, Error>) -> Self {
        Self { target, entry, lease: Span::FOREVER }
    }

    /// Removes the entry after this long, unless the lease is renewed. The server may grant less.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: lease.into(), ..self }
    }

    under!();
}

impl IntoFuture for Write {
    type Output = Result<Lease, Error>;
    type IntoFuture = Call<Lease>;

    fn into_future(self) -> Call<Lease> {
        let Self { target: Target { space, under }, entry, lease } = self;
        Call::plain(
            space,
            entry.map(|entry| Op::Write { entry, lease, under }),
            |reply, space, sent| match reply {
                Reply::Written(grant) => Ok(Lease::new(space, grant, sent)),
                other => Err(unexpected(other)),
            },
        )
    }
}

/// An `update`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Update<T> {
    target: Target,
    query: Query<T>,
    entry: Result<RawEntry, Error>,
    lease: Span,
    timeout: Span,
}

impl<T> Update<T> {
    pub(crate) fn new(
        target: Target,
        template: &impl Template<Output = T>,
        entry: Result<RawEntry, Error>,
    ) -> Self {
        Self {
            target,
            query: Query::new(template),
            entry,
            lease: Span::FOREVER,
            timeout: Span::FOREVER,
        }
    }

    /// Gives the new entry this lease. The old entry's lease ends with it.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: lease.into(), ..self }
    }

    /// Gives `None` if the only matches are still locked after this long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.into(), ..self }
    }

    under!();
}

impl<T: 'static> IntoFuture for Update<T> {
    type Output = Result<Option<Updated<T>>, Error>;
    type IntoFuture = Call<Option<Updated<T>>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { target: Target { space, under }, query, entry, lease, timeout } = self;
        Call::new(async move {
            let asked = Instant::now();
            let op = Op::Update { template: query.template?, entry: entry?, lease, timeout, under };
            match space.session().call(op).await? {
                Reply::Updated(old, grant) => Ok(Some(Updated {
                    old: (query.decode)(old)?,
                    lease: Lease::new(space, grant, asked),
                })),
                Reply::Nothing => Ok(None),
                other => Err(unexpected(other)),
            }
        })
    }
}
