//! What the operations return: builders that take options, and are then awaited.
//!
//! Programs rarely need to name these types.

/// Gives builders the `under` method. Each has its [`Target`] in a field of that name.
macro_rules! under {
    () => {
        /// Does this under the transaction.
        pub fn under(mut self, transaction: &crate::Transaction) -> Self {
            self.target.under = Some(transaction.id());
            self
        }
    };
}

/// Gives builders the `or` method. Each has its [`Templates`] in a field of that name.
macro_rules! or {
    () => {
        /// Matches this template too. An entry that matches several counts once.
        pub fn or(mut self, template: impl Template<Output = T>) -> Self {
            self.templates = self.templates.and(&template);
            self
        }
    };
}

mod bulk;
mod lookup;
mod register;
mod transaction;
mod write;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use space_core::__private::{EncodedTemplate, Op, Reply};
use space_core::{Error, RawEntry, Template, TransactionId};

use crate::Space;
use crate::session::Exchange;
pub use bulk::{RemoveAll, TakeMany, WriteAll};
pub use lookup::{Count, Read, Take};
pub use register::{Availability, Contents, Notify};
pub use transaction::{Begin, Finish};
pub use write::{Update, Write};

/// The future of a call. The method that made it says what dropping it does.
#[must_use = "a call does nothing until it is awaited"]
pub struct Call<T>(Work<T>);

/// Turns a reply into a result. It is given the space, and when the call was first sent.
pub(crate) type Conclude<T> = fn(Reply, Space, Instant) -> Result<T, Error>;

enum Work<T> {
    /// The commonest calls are one exchange, and need no allocation.
    Plain(Exchange, Option<Space>, Conclude<T>),
    Other(Pin<Box<dyn Future<Output = Result<T, Error>> + Send>>),
}

impl<T> Call<T> {
    pub(crate) fn new(work: impl Future<Output = Result<T, Error>> + Send + 'static) -> Self {
        Self(Work::Other(Box::pin(work)))
    }

    pub(crate) fn plain(space: Space, op: Result<Op, Error>, conclude: Conclude<T>) -> Self {
        Self(Work::Plain(Exchange::Unsent(op), Some(space), conclude))
    }
}

impl<T> Future for Call<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.0 {
            Work::Plain(exchange, space, conclude) => {
                let Some(open) = space else { return Poll::Ready(Err(Error::Closed)) };
                let (reply, sent) = ready!(exchange.poll(open.session(), context))?;
                Poll::Ready(match space.take() {
                    Some(space) => conclude(reply, space, sent),
                    None => Err(Error::Closed),
                })
            }
            Work::Other(work) => work.as_mut().poll(context),
        }
    }
}

impl<T> Drop for Call<T> {
    fn drop(&mut self) {
        if let Work::Plain(exchange, Some(space), _) = &mut self.0 {
            exchange.abandon(space.session());
        }
    }
}

impl<T> fmt::Debug for Call<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}

/// Where an operation goes.
#[derive(Debug)]
pub(crate) struct Target {
    pub space: Space,
    pub under: Option<TransactionId>,
}

pub(crate) type Decode<T> = fn(RawEntry) -> Result<T, Error>;

/// One template or several, cut loose from the types and lifetimes that they came with.
#[derive(Debug)]
struct Templates(Result<Vec<EncodedTemplate>, Error>);

impl Templates {
    fn new(template: &impl Template) -> Self {
        Self(Ok(Vec::new())).and(template)
    }

    fn and(self, template: &impl Template) -> Self {
        Self(self.0.and_then(|mut all| {
            all.push(template.__encode()?);
            Ok(all)
        }))
    }
}

pub(crate) fn unexpected(_: Reply) -> Error {
    Error::protocol("a reply does not fit its call")
}
