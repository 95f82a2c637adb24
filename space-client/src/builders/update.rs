//! Replacing an entry.

use std::time::Duration;

use space_core::condition::EncodedTemplate;
use space_core::wire::{CallOption, Op, Reply, Span};
use space_core::{Error, RawEntry, Template};

use super::moving::update_anywhere;
use super::target::{NewEntry, Sight};
use crate::call::{Call, Decode, unexpected};
use crate::lease::Lease;
use crate::route::{Plan, Target};

/// An `update`. The old entry's lease ends with it.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Update<T> {
    target: Target,
    template: Result<EncodedTemplate, Error>,
    decode: Decode<T>,
    new: NewEntry,
    sight: Sight,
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
            new: NewEntry::new(entry),
            sight: Sight::default(),
            timeout: Span::FOREVER,
        }
    }

    /// Gives `None` if the only matches are still locked after this long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.into(), ..self }
    }

    /// Writes the new entry also if there is no match, in the same step. That entry must match the template.
    ///
    /// It waits for as long as the only matches are locked, and takes no `timeout`.
    pub fn or_write(self) -> UpdateOrWrite<T> {
        let Self { target, template, decode, new, sight, timeout } = self;
        let template = match timeout {
            Span::FOREVER => template,
            _ => Err(Error::invalid(
                "`or_write` always writes, so it takes no timeout; drop its future to stop waiting",
            )),
        };
        UpdateOrWrite { target, template, decode, new, sight }
    }

    including_delayed!();
    new_entry!();
    under!();

    /// `None` if nothing has changed.
    async fn run(self, or_write: bool) -> Result<Option<Written<T>>, Error> {
        let Self { target, template, decode, new, sight, timeout } = self;
        let mut options = sight.options();
        options.extend(new.due.into_iter().chain(or_write.then_some(CallOption::OrWrite)));
        let mut op = Op::Update {
            template: template?,
            entry: new.entry?,
            lease: new.lease,
            timeout,
            under: None,
        };
        let plan = Plan::of(&target, &mut op).await?;
        let (reply, space, asked) = match plan.places[..] {
            [only] => plan.call_at(only, op, options).await?,
            _ if or_write => return Err(Plan::not_in_one_place()),
            _ => Box::pin(update_anywhere(&plan, op, options)).await?,
        };
        let (old, grant) = match reply {
            Reply::Updated(old, grant) => (Some(decode(old)?), grant),
            Reply::Written(grant) if or_write => (None, grant),
            Reply::Nothing => return Ok(None),
            other => return Err(unexpected(other)),
        };
        Ok(Some(Written { old, lease: Lease::new(space, grant, asked) }))
    }
}

impl<T: 'static> IntoFuture for Update<T> {
    type Output = Result<Option<Updated<T>>, Error>;
    type IntoFuture = Call<Option<Updated<T>>>;

    fn into_future(self) -> Self::IntoFuture {
        let updated = |Written { old, lease }| Some(Updated { old: old?, lease });
        Call::new(async move { Ok(self.run(false).await?.and_then(updated)) })
    }
}

/// An `update` with `or_write`. If its future is dropped, the entry may still be written.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct UpdateOrWrite<T> {
    target: Target,
    template: Result<EncodedTemplate, Error>,
    decode: Decode<T>,
    new: NewEntry,
    sight: Sight,
}

impl<T> UpdateOrWrite<T> {
    including_delayed!();
    new_entry!();
    under!();
}

impl<T: 'static> IntoFuture for UpdateOrWrite<T> {
    type Output = Result<Written<T>, Error>;
    type IntoFuture = Call<Written<T>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { target, template, decode, new, sight } = self;
        let update = Update { target, template, decode, new, sight, timeout: Span::FOREVER };
        Call::new(async move { update.run(true).await?.ok_or_else(|| unexpected(Reply::Nothing)) })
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

/// The result of an `update` with `or_write`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Written<T> {
    /// The entry that was replaced, if there was one.
    pub old: Option<T>,
    /// The lease of the new one.
    pub lease: Lease,
}
