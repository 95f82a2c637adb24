//! Writing and updating.

use std::time::{Duration, Instant};

use space_core::condition::EncodedTemplate;
use space_core::wire::{Op, Reply, Span, Writing};
use space_core::{Error, RawEntry, Template};

use super::target::Target;
use crate::call::{Call, Decode, unexpected};
use crate::lease::Lease;

/// A `write`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Write {
    target: Target,
    entry: Result<RawEntry, Error>,
    lease: Span,
    delay: Span,
}

impl Write {
    pub(crate) fn new(target: Target, entry: Result<RawEntry, Error>) -> Self {
        Self { target, entry, lease: Span::FOREVER, delay: Span::ZERO }
    }

    /// Removes the entry after this long, unless the lease is renewed. The server may grant less.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: lease.into(), ..self }
    }

    /// Keeps the entry out of everyone's sight for this long, and then wakes waiters and listeners.
    ///
    /// The delay and the lease both start with the write, so the lease must be the longer. The
    /// entry's place in line is that of its write.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay: delay.into(), ..self }
    }

    under!();
}

impl IntoFuture for Write {
    type Output = Result<Lease, Error>;
    type IntoFuture = Call<Lease>;

    fn into_future(self) -> Call<Lease> {
        let Self { target: Target { space, under }, entry, lease, delay } = self;
        let write = |entry| match delay {
            Span::ZERO => Op::Write { entry, lease, under },
            _ => Op::WriteAll { writes: vec![Writing { entry, lease, delay }], under },
        };
        Call::plain(space, entry.map(write), |reply, space, sent| match reply {
            Reply::Written(grant) => Ok(Lease::new(space, grant, sent)),
            Reply::AllWritten(grants) if grants.len() == 1 => {
                Ok(Lease::new(space, grants[0], sent))
            }
            other => Err(unexpected(other)),
        })
    }
}

/// An `update`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Update<T> {
    target: Target,
    template: Result<EncodedTemplate, Error>,
    decode: Decode<T>,
    entry: Result<RawEntry, Error>,
    lease: Span,
    timeout: Span,
}

impl<T> Update<T> {
    pub(crate) fn new<U: Template<Output = T>>(
        target: Target,
        template: &U,
        entry: Result<RawEntry, Error>,
    ) -> Self {
        Self {
            target,
            template: template.__encode(),
            decode: U::__decode,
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
        let Self { target: Target { space, under }, template, decode, entry, lease, timeout } =
            self;
        Call::new(async move {
            let asked = Instant::now();
            let op = Op::Update { template: template?, entry: entry?, lease, timeout, under };
            match space.session().call(op).await? {
                Reply::Updated(old, grant) => {
                    Ok(Some(Updated { old: decode(old)?, lease: Lease::new(space, grant, asked) }))
                }
                Reply::Nothing => Ok(None),
                other => Err(unexpected(other)),
            }
        })
    }
}

/// The result of an `update` that found a match.
#[derive(Debug)]
#[non_exhaustive]
pub struct Updated<T> {
    /// The entry that was replaced.
    pub old: T,
    /// The lease of the new one.
    pub lease: Lease,
}
