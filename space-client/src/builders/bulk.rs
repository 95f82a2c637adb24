//! Writing, taking and removing many entries.

use std::time::{Duration, Instant};

use space_core::condition::EncodedTemplate;
use space_core::wire::{MAX_BATCH, MessageFill, Op, Reply, Span, Writing};
use space_core::{Error, PartlyUnusable, RawEntry, Template, Writable};

use super::target::{Sight, Target, Templates};
use super::transaction::{Begin, transact};
use crate::call::{Call, Conclude, unexpected};
use crate::lease::Lease;

/// A `write_all`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct WriteAll {
    target: Target,
    writes: Result<Vec<Writing>, Error>,
}

impl WriteAll {
    pub(crate) fn new(target: Target, entries: impl IntoIterator<Item = impl Writable>) -> Self {
        let plain = |entry| Writing { entry, lease: Span::FOREVER, delay: Span::ZERO };
        Self {
            target,
            writes: entries.into_iter().map(|entry| entry.to_raw().map(plain)).collect(),
        }
    }

    /// Gives each entry a lease of this length.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.writes.iter_mut().flatten().for_each(|writing| writing.lease = lease.into());
        self
    }

    /// Gives the entries leases of these lengths, in their order. There must be one for each.
    pub fn leases(self, leases: impl IntoIterator<Item = Duration>) -> Self {
        let writes = self.writes.and_then(|mut writes| {
            let leases: Vec<_> = leases.into_iter().take(writes.len() + 1).collect();
            if leases.len() != writes.len() {
                return Err(Error::invalid(format_args!(
                    "the {} entries need exactly as many leases",
                    writes.len()
                )));
            }
            writes.iter_mut().zip(leases).for_each(|(writing, lease)| writing.lease = lease.into());
            Ok(writes)
        });
        Self { writes, ..self }
    }

    /// Delays each entry, as [`Write::delay`](super::Write::delay) does.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.writes.iter_mut().flatten().for_each(|writing| writing.delay = delay.into());
        self
    }

    under!();
}

impl IntoFuture for WriteAll {
    type Output = Result<Vec<Lease>, Error>;
    type IntoFuture = Call<Vec<Lease>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { target, writes } = self;
        Call::new(async move {
            let messages = into_messages(writes?);
            if messages.len() <= 1 {
                return send(target, messages).await;
            }
            transact(Begin::new(target), |whole| send(whole.target(), messages)).await
        })
    }
}

fn into_messages(writes: Vec<Writing>) -> Vec<Vec<Writing>> {
    let (mut rest, mut messages) = (writes.into_iter(), Vec::new());
    while rest.len() > 0 {
        let mut load = MessageFill::default();
        let count = rest.as_slice().iter().take_while(|writing| load.admit(&writing.entry)).count();
        messages.push(rest.by_ref().take(count).collect());
    }
    messages
}

/// One after another, since large messages can overtake each other.
async fn send(
    Target { space, under }: Target,
    messages: Vec<Vec<Writing>>,
) -> Result<Vec<Lease>, Error> {
    let mut leases = Vec::new();
    for writes in messages {
        let (count, asked) = (writes.len(), Instant::now());
        match space.session().call(Op::WriteAll { writes, under: under.clone() }).await? {
            Reply::AllWritten(grants) if grants.len() == count => {
                leases.extend(
                    grants.into_iter().map(|grant| Lease::new(space.clone(), grant, asked)),
                );
            }
            other => return Err(unexpected(other)),
        }
    }
    Ok(leases)
}

/// A `take_many`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct TakeMany<T> {
    target: Target,
    templates: Templates,
    max: usize,
    timeout: Span,
    conclude: Conclude<Vec<T>>,
}

impl<T> TakeMany<T> {
    pub(crate) fn new<U: Template<Output = T>>(target: Target, template: &U, max: usize) -> Self {
        let conclude: Conclude<Vec<T>> = |reply, _, _| match reply {
            Reply::Entries(entries) => decode_all::<U>(entries),
            Reply::Nothing => Ok(Vec::new()),
            other => Err(unexpected(other)),
        };
        Self {
            target,
            templates: Templates::new(template),
            max: max.min(MAX_BATCH),
            timeout: Span::FOREVER,
            conclude,
        }
    }

    /// Gives no entries if none has come after this long. Zero does not wait at all.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.into(), ..self }
    }

    or!();
    under!();
}

fn decode_all<U: Template>(entries: Vec<RawEntry>) -> Result<Vec<U::Output>, Error> {
    if let Ok(all) = entries.iter().cloned().map(U::__decode).collect() {
        return Ok(all);
    }
    let (mut good, mut bad) = (Vec::new(), Vec::new());
    for entry in entries {
        match U::__decode(entry.clone()) {
            Err(Error::Unusable(unusable)) => bad.push(*unusable),
            _ => good.push(entry),
        }
    }
    Err(Error::PartlyUnusable(Box::new(PartlyUnusable::new(good, bad))))
}

impl<T: 'static> IntoFuture for TakeMany<T> {
    type Output = Result<Vec<T>, Error>;
    type IntoFuture = Call<Vec<T>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { target: Target { space, under }, templates, max, timeout, conclude } = self;
        Call::plain(
            space,
            templates.0.map(|templates| Op::TakeMany { templates, max, timeout, under }),
            conclude,
        )
    }
}

/// A `remove_all`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct RemoveAll {
    target: Target,
    sight: Sight,
    template: Result<EncodedTemplate, Error>,
}

impl RemoveAll {
    pub(crate) fn new(target: Target, template: &impl Template) -> Self {
        Self {
            target,
            sight: Sight::default(),
            template: template.__encode().map(EncodedTemplate::for_all_matches),
        }
    }

    including_delayed!();

    under!();
}

impl IntoFuture for RemoveAll {
    type Output = Result<u64, Error>;
    type IntoFuture = Call<u64>;

    fn into_future(self) -> Call<u64> {
        let Self { target: Target { space, under }, sight, template } = self;
        Call::new(async move {
            let (template, mut removed, mut before) = (template?, 0_u64, None);
            loop {
                let op = Op::Remove { template: template.clone(), before, under: under.clone() };
                match space.session().call_with(op, sight.options()).await {
                    Ok(Reply::Removed(count, None)) => return Ok(removed.saturating_add(count)),
                    Ok(Reply::Removed(count, more)) => {
                        (removed, before) = (removed.saturating_add(count), more)
                    }
                    Ok(other) => return Err(unexpected(other)),
                    // A transaction that has ended has undone the earlier steps. Nothing else has.
                    Err(error) if removed == 0 || matches!(error, Error::Transaction(_)) => {
                        return Err(error);
                    }
                    Err(_) => return Err(Error::OutcomeUnknown),
                }
            }
        })
    }
}
