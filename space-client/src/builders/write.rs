//! Writing one entry, always or only if it is the first of its kind.

use space_core::condition::EncodedTemplate;
use space_core::wire::{CallOption, Op, Reply, Unless, Writing};
use space_core::{Error, RawEntry, Template};

use super::target::NewEntry;
use crate::call::{Call, unexpected};
use crate::lease::Lease;
use crate::route::Target;

/// A `write`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Write {
    target: Target,
    new: NewEntry,
}

impl Write {
    pub(crate) fn new(target: Target, entry: Result<RawEntry, Error>) -> Self {
        Self { target, new: NewEntry::new(entry) }
    }

    /// Writes the entry only if nothing matches the template, in one step. Gives `None` if something does.
    ///
    /// A match counts although it is delayed, locked, or taken by another's open transaction. If the
    /// only one is another's uncommitted write, this waits for its outcome. The entry itself must
    /// match the template. A plain write checks nothing, so all writers of a key must use this.
    pub fn unless(self, template: impl Template) -> WriteUnless {
        WriteUnless::new(self, Unless::Exists, &template)
    }

    /// As [`unless`](Self::unless), but a match that someone has taken does not count. So a job that
    /// is running does not keep the next one from being queued.
    pub fn unless_waiting(self, template: impl Template) -> WriteUnless {
        WriteUnless::new(self, Unless::Waits, &template)
    }

    new_entry!();
    under!();
}

impl IntoFuture for Write {
    type Output = Result<Lease, Error>;
    type IntoFuture = Call<Lease>;

    fn into_future(self) -> Call<Lease> {
        let Self { mut target, new: NewEntry { entry, lease, due } } = self;
        let under = target.take_under();
        let (op, options) = match due {
            // Every server knows a delay in this form.
            Some(CallOption::Delay(delay)) => (
                entry.map(|entry| Op::WriteAll {
                    writes: vec![Writing { entry, lease, delay }],
                    under,
                }),
                Vec::new(),
            ),
            _ => (entry.map(|entry| Op::Write { entry, lease, under }), Vec::from_iter(due)),
        };
        target.call(op, options, |reply, space, sent| match reply {
            Reply::Written(grant) => Ok(Lease::new(space, grant, sent)),
            Reply::AllWritten(grants) if grants.len() == 1 => {
                Ok(Lease::new(space, grants[0], sent))
            }
            other => Err(unexpected(other)),
        })
    }
}

/// A `write` with `unless` or `unless_waiting`. If its future is dropped, the write may still happen.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct WriteUnless {
    target: Target,
    new: NewEntry,
    unless: Unless,
    template: Result<EncodedTemplate, Error>,
}

impl WriteUnless {
    fn new(Write { target, new }: Write, unless: Unless, template: &impl Template) -> Self {
        Self {
            target,
            new,
            unless,
            template: template.__encode().map(EncodedTemplate::for_all_matches),
        }
    }

    new_entry!();
    under!();
}

impl IntoFuture for WriteUnless {
    type Output = Result<Option<Lease>, Error>;
    type IntoFuture = Call<Option<Lease>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { mut target, new: NewEntry { entry, lease, due }, unless, template } = self;
        let under = target.take_under();
        let op = entry.and_then(|entry| {
            Ok(Op::WriteUnless { template: template?, unless, entry, lease, under })
        });
        target.call(op, Vec::from_iter(due), |reply, space, sent| match reply {
            Reply::Written(grant) => Ok(Some(Lease::new(space, grant, sent))),
            Reply::Nothing => Ok(None),
            other => Err(unexpected(other)),
        })
    }
}
