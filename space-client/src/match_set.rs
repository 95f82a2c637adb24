//! The reader's end of a `contents`.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use space_core::ids::Serial;
use space_core::wire::{CallOption, Op, Reply};
use space_core::{Error, RawEntry, TransactionId};

use crate::call::{Call, Decode, unexpected};
use crate::lease::Lease;
use crate::route::Registration;

/// The entries of a [`contents`](crate::Space::contents), fetched a page at a time as they are asked for.
///
/// It yields [`Error::Unusable`] for an entry that does not decode, and goes on. After any other
/// error it yields that error for ever, so that an end always means that nothing was left out.
#[must_use = "dropping this cancels the match set"]
pub struct MatchSet<T> {
    registration: Registration,
    under: Option<TransactionId>,
    options: Vec<CallOption>,
    decode: Decode<T>,
    page: std::vec::IntoIter<RawEntry>,
    /// How many more may be fetched.
    limit: usize,
    /// Which of the registration's partitions is being read.
    part: usize,
    rest: Rest,
}

type Page = (Vec<RawEntry>, Option<Serial>);

enum Rest {
    /// Sent when it is first polled.
    Next(Call<Page>),
    Nothing,
    Lost(Error),
}

impl<T> MatchSet<T> {
    pub(crate) fn new(
        registration: Registration,
        (under, options): (Option<TransactionId>, Vec<CallOption>),
        decode: Decode<T>,
        limit: usize,
    ) -> Self {
        let mut set = Self {
            registration,
            under,
            options,
            decode,
            page: Default::default(),
            limit,
            part: 0,
            rest: Rest::Nothing,
        };
        set.go_on(Ok((Vec::new(), Some(Serial::MIN))));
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

    fn go_on(&mut self, fetched: Result<Page, Error>) {
        self.rest = fetched.map_or_else(Rest::Lost, |(entries, next)| {
            self.limit = self.limit.saturating_sub(entries.len());
            self.page = entries.into_iter();
            self.part += usize::from(next.is_none());
            let part = self.registration.parts().nth(self.part).filter(|_| self.limit > 0);
            part.map_or(Rest::Nothing, |part| {
                Rest::Next(self.fetch(part, next.unwrap_or(Serial::MIN)))
            })
        });
        if !matches!(self.rest, Rest::Next(_)) {
            self.registration.end();
        }
    }

    fn fetch(&self, part: &Lease, from: Serial) -> Call<Page> {
        let op = Op::NextPage { set: part.id, from, max: self.limit, under: self.under.clone() };
        Call::with(part.space.clone(), Ok(op), self.options.clone(), |reply, _, _| match reply {
            Reply::Page(entries, next) => Ok((entries, next)),
            other => Err(unexpected(other)),
        })
    }
}

impl<T> Stream for MatchSet<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(entry) = self.page.next() {
                return Poll::Ready(Some((self.decode)(entry)));
            }
            let fetched = match &mut self.rest {
                Rest::Next(page) => ready!(Pin::new(page).poll(context)),
                Rest::Nothing => return Poll::Ready(None),
                Rest::Lost(error) => return Poll::Ready(Some(Err(error.clone()))),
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
