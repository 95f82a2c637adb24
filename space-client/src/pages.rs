//! Fetches the pages of one match set in one partition, several at a time once the reader has shown that it reads on.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use space_core::ids::Serial;
use space_core::wire::{CallOption, Features, Op, Reply};
use space_core::{Error, RawEntry, TransactionId};

use crate::call::{Call, unexpected};
use crate::lease::Lease;

/// Each can be a megabyte.
const MOST_AT_ONCE: usize = 8;
/// The most entries that a server puts in one.
const PAGE_ENTRIES: usize = 1024;

struct Page {
    /// Set if it was asked for ahead.
    from: Option<Serial>,
    entries: Vec<RawEntry>,
    next: Option<Serial>,
}

enum Asked {
    Waiting(Call<Page>),
    Answered(Result<Page, Error>),
}

impl Asked {
    fn poll(&mut self, context: &mut Context<'_>) {
        if let Self::Waiting(call) = self
            && let Poll::Ready(answer) = Pin::new(call).poll(context)
        {
            *self = Self::Answered(answer);
        }
    }
}

pub(crate) struct Pages {
    set: Lease,
    under: Option<TransactionId>,
    options: Vec<CallOption>,
    /// `None` after the last page.
    from: Option<Serial>,
    asked: VecDeque<Asked>,
    at_once: usize,
}

impl Pages {
    pub fn new(set: Lease, under: Option<TransactionId>, options: Vec<CallOption>) -> Self {
        Self { set, under, options, from: Some(Serial::MIN), asked: VecDeque::new(), at_once: 1 }
    }

    pub fn is_over(&self) -> bool {
        self.from.is_none()
    }

    /// The next page's entries, at most `limit`. It must not be called after an error.
    pub fn poll_next(
        &mut self,
        limit: usize,
        context: &mut Context<'_>,
    ) -> Poll<Result<Vec<RawEntry>, Error>> {
        while let Some(from) = self.from {
            while self.asked.len() < self.at_once.min(limit.div_ceil(PAGE_ENTRIES)) {
                let mut asked = Asked::Waiting(self.ask(from, limit));
                // That sends it.
                asked.poll(&mut Context::from_waker(Waker::noop()));
                self.asked.push_back(asked);
            }
            let mut page = ready!(self.poll_first(context))?;
            if page.from.is_some_and(|begins| begins != from) {
                // The server has made the pages in another order, or again.
                self.asked.clear();
                continue;
            }
            if self.may_fetch_ahead() {
                self.at_once = (self.at_once + 2).min(MOST_AT_ONCE);
            }
            self.from = page.next;
            page.entries.truncate(limit);
            return Poll::Ready(Ok(page.entries));
        }
        Poll::Ready(Ok(Vec::new()))
    }

    fn poll_first(&mut self, context: &mut Context<'_>) -> Poll<Result<Page, Error>> {
        self.asked.front_mut().into_iter().for_each(|first| first.poll(context));
        match self.asked.pop_front_if(|first| matches!(first, Asked::Answered(_))) {
            Some(Asked::Answered(answer)) => Poll::Ready(answer),
            _ => Poll::Pending,
        }
    }

    /// Under a transaction it would lock entries that the reader may never come to.
    fn may_fetch_ahead(&self) -> bool {
        let locks =
            |option: &CallOption| !matches!(option, CallOption::Committed | CallOption::Dirty);
        (self.under.is_none() || !self.options.iter().all(locks))
            && self.set.space.session().server_knows(Features::AHEAD)
    }

    fn ask(&self, from: Serial, max: usize) -> Call<Page> {
        let op = Op::NextPage { set: self.set.id, from, max, under: self.under.clone() };
        let onward = (!self.asked.is_empty()).then_some(CallOption::Onward);
        let options = self.options.iter().copied().chain(onward).collect();
        Call::with(self.set.space.clone(), Ok(op), options, |reply, _, _| match reply {
            Reply::Page(entries, next) => Ok(Page { from: None, entries, next }),
            Reply::PageFrom(from, entries, next) => Ok(Page { from: Some(from), entries, next }),
            other => Err(unexpected(other)),
        })
    }
}
