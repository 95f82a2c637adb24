//! Reading, taking and counting.

use std::time::Duration;

use space_core::condition::EncodedTemplate;
use space_core::wire::{Action, Op, Reply, Span};
use space_core::{Error, Template};

use super::target::{Alternatives, Sight};
use crate::call::{Call, Conclude, unexpected};
use crate::route::Target;

macro_rules! lookup {
    ($(#[$doc:meta])* $name:ident, $action:expr) => {
        $(#[$doc])*
        ///
        /// `T` is the entry's type. The result `R` is `T`, or `Option<T>` if the wait can end empty.
        #[derive(Debug)]
        #[must_use = "a call does nothing until it is awaited"]
        pub struct $name<T, R = T> {
            target: Target,
            templates: Alternatives,
            sight: Sight,
            action: Action,
            if_exists: bool,
            timeout: Span,
            conclude: Conclude<R>,
            conclude_with_timeout: Conclude<Option<T>>,
        }

        impl<T> $name<T> {
            pub(crate) fn new<U: Template<Output = T>>(target: Target, template: &U, if_exists: bool) -> Self {
                Self {
                    target,
                    templates: Alternatives::new(template),
                    sight: Sight::default(),
                    action: $action,
                    if_exists,
                    timeout: Span::FOREVER,
                    conclude: |reply, _, _| found::<U>(reply)?.ok_or_else(|| unexpected(Reply::Nothing)),
                    conclude_with_timeout: |reply, _, _| found::<U>(reply),
                }
            }
        }

        impl<T, R> $name<T, R> {
            /// Gives `None` after this long. Zero does not wait at all.
            ///
            /// Only the server can say that there is no match, so while it is out of reach the
            /// call waits for the retry window instead.
            pub fn timeout(self, timeout: Duration) -> $name<T, Option<T>> {
                let Self { target, templates, sight, action, if_exists, conclude_with_timeout, .. } = self;
                let (timeout, conclude) = (timeout.into(), conclude_with_timeout);
                $name { target, templates, sight, action, if_exists, timeout, conclude, conclude_with_timeout }
            }

            or!();
            under!();
        }

        impl<T> $name<T, Option<T>> {
            /// Covers entries that are not due yet too, and jobs that are backing off.
            ///
            /// This is for the lookups that end in `_if_exists`. On another, the call fails.
            pub fn including_delayed(mut self) -> Self {
                self.sight.includes_delayed = true;
                if !self.if_exists {
                    self.templates.0 = Err(Error::invalid("`including_delayed` needs `read_if_exists` or `take_if_exists`"));
                }
                self
            }
        }

        impl<T: 'static, R: 'static> IntoFuture for $name<T, R> {
            type Output = Result<R, Error>;
            type IntoFuture = Call<R>;

            fn into_future(self) -> Call<R> {
                let Self { mut target, action, if_exists, timeout, .. } = self;
                let under = target.take_under();
                let lookup = |templates| Op::lookup(templates, action, if_exists, timeout, under);
                target.call(self.templates.0.map(lookup), self.sight.options(), self.conclude)
            }
        }
    };
}

fn found<U: Template>(reply: Reply) -> Result<Option<U::Output>, Error> {
    match reply {
        Reply::Entry(entry) => U::__decode(entry).map(Some),
        Reply::Nothing => Ok(None),
        other => Err(unexpected(other)),
    }
}

lookup! {
    /// A `read` or `read_if_exists`.
    Read, Action::Read
}

lookup! {
    /// A `take` or `take_if_exists`.
    Take, Action::Take
}

impl<T, R> Read<T, R> {
    /// Sees the last committed state, also of entries that a transaction has taken. It takes no
    /// lock and waits for none.
    pub fn committed(self) -> Self {
        Self { action: Action::ReadCommitted, ..self }
    }

    /// As [`committed`](Self::committed), but sees uncommitted writes too, and the new entry of an
    /// uncommitted `update` in place of the old.
    pub fn dirty(self) -> Self {
        Self { action: Action::ReadDirty, ..self }
    }

    /// Locks out other readers as well as takers, so that a later take cannot deadlock. This needs
    /// a transaction.
    pub fn exclusive(self) -> Self {
        Self { action: Action::ReadExclusive, ..self }
    }
}

/// A `count`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Count {
    target: Target,
    sight: Sight,
    template: Result<EncodedTemplate, Error>,
}

impl Count {
    pub(crate) fn new(target: Target, template: &impl Template) -> Self {
        Self {
            target,
            sight: Sight::default(),
            template: template.__encode().map(EncodedTemplate::for_all_matches),
        }
    }

    sights!();
    under!();
}

impl IntoFuture for Count {
    type Output = Result<u64, Error>;
    type IntoFuture = Call<u64>;

    fn into_future(self) -> Call<u64> {
        let Self { mut target, sight, template } = self;
        let under = target.take_under();
        target.call(
            template.map(|template| Op::Count { template, under }),
            sight.options(),
            |reply, _, _| match reply {
                Reply::Count(count) => Ok(count),
                other => Err(unexpected(other)),
            },
        )
    }
}
