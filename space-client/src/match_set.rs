//! The reader's end of a `contents`.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use space_core::wire::CallOption;
use space_core::{Error, RawEntry, TransactionId};

use crate::call::Decode;
use crate::lease::Lease;
use crate::pages::Pages;
use crate::route::Registration;

/// The entries of a [`contents`](crate::Space::contents), fetched in pages as they are asked for.
///
/// It yields [`Error::Unusable`] for an entry that does not decode, and goes on. After any other
/// error it yields that error for ever, so that an end always means that nothing was left out.
#[must_use = "dropping this cancels the match set"]
pub struct MatchSet<T> {
    registration: Registration,
    decode: Decode<T>,
    page: std::vec::IntoIter<RawEntry>,
    /// How many more may be fetched.
    limit: usize,
    /// The partitions that have yet to be read.
    rest: Result<VecDeque<Pages>, Error>,
}

impl<T> MatchSet<T> {
    pub(crate) fn new(
        registration: Registration,
        (under, options): (Option<TransactionId>, Vec<CallOption>),
        decode: Decode<T>,
        limit: usize,
    ) -> Self {
        let pages = |part: &Lease| Pages::new(part.clone(), under.clone(), options.clone());
        let rest = Ok(registration.parts().map(pages).collect());
        let mut set = Self { registration, decode, page: Default::default(), limit, rest };
        set.go_on(Ok(Vec::new()));
        set
    }

    /// Gives the next entry. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<T, Error>> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// The match set's lease, as it was first granted. It ends with the last page.
    pub fn lease(&self) -> Lease {
        self.registration.lease().clone()
    }

    fn go_on(&mut self, fetched: Result<Vec<RawEntry>, Error>) {
        match (fetched, &mut self.rest) {
            (Ok(entries), Ok(rest)) => {
                self.limit -= entries.len();
                self.page = entries.into_iter();
                rest.retain(|pages| !pages.is_over() && self.limit > 0);
            }
            (Err(error), rest) => *rest = Err(error),
            (Ok(_), Err(_)) => {}
        }
        if !self.rest.as_ref().is_ok_and(|rest| !rest.is_empty()) {
            self.registration.end();
        }
    }
}

impl<T> Stream for MatchSet<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(entry) = self.page.next() {
                return Poll::Ready(Some((self.decode)(entry)));
            }
            let limit = self.limit;
            let fetched = match self.rest.as_mut().map(VecDeque::front_mut) {
                Ok(Some(pages)) => ready!(pages.poll_next(limit, context)),
                Ok(None) => return Poll::Ready(None),
                Err(error) => return Poll::Ready(Some(Err(error.clone()))),
            };
            self.go_on(fetched);
        }
    }
}

impl<T> Drop for MatchSet<T> {
    fn drop(&mut self) {
        self.registration.end();
    }
}

impl<T> fmt::Debug for MatchSet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MatchSet").field("lease", self.registration.lease()).finish_non_exhaustive()
    }
}
