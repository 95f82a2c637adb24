//! Writing, taking and removing many entries.

use std::collections::BTreeMap;
use std::time::Duration;

use space_core::condition::EncodedTemplate;
use space_core::routing::PartitionIndex;
use space_core::wire::{MAX_BATCH, MessageFill, Op, Reply, Span, Writing};
use space_core::{Error, PartlyUnusable, RawEntry, Template, Writable};

use super::target::{Sight, Templates};
use super::transaction::{Begin, transact};
use crate::call::{Call, Conclude, unexpected};
use crate::lease::Lease;
use crate::partitions::all_of;
use crate::route::{Plan, Target};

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
            let mut op = Op::WriteAll { writes: writes?, under: None };
            let plan = Plan::of(&target, &mut op).await?;
            let Op::WriteAll { writes, .. } = op else { return Err(unexpected(Reply::Nothing)) };
            let places: Vec<_> =
                writes.iter().map(|writing| plan.place_of(&writing.entry)).collect();
            let mut shares = BTreeMap::<_, Vec<_>>::new();
            places
                .iter()
                .zip(writes)
                .for_each(|(place, writing)| shares.entry(*place).or_default().push(writing));
            let shares: Vec<_> =
                shares.into_iter().map(|(place, writes)| (place, into_messages(writes))).collect();
            let mut leases = match &shares[..] {
                [] => return Ok(Vec::new()),
                [(_, messages)] if messages.len() == 1 => send_all(&plan, shares).await?,
                [(first, _), ..] => {
                    // Its child would have a transaction choose any partition.
                    plan.choose(*first).await?;
                    let plan = &plan;
                    transact(Begin::new(target.clone()), |whole| async move {
                        send_all(&plan.under(&whole.target()), shares).await
                    })
                    .await?
                }
            };
            Ok(places.iter().filter_map(|place| leases.get_mut(place)?.next()).collect())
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

type Messages = Vec<Vec<Writing>>;

async fn send_all(
    plan: &Plan<'_>,
    shares: Vec<(PartitionIndex, Messages)>,
) -> Result<BTreeMap<PartitionIndex, std::vec::IntoIter<Lease>>, Error> {
    let sends = shares.into_iter().map(|(place, messages)| async move {
        Ok((place, send(plan, place, messages).await?.into_iter()))
    });
    Ok(all_of(sends.collect::<Vec<_>>()).await?.into_iter().collect())
}

/// One after another, since large messages can overtake each other.
async fn send(
    plan: &Plan<'_>,
    place: PartitionIndex,
    messages: Messages,
) -> Result<Vec<Lease>, Error> {
    let mut leases = Vec::new();
    for writes in messages {
        let count = writes.len();
        match plan.call_at(place, Op::WriteAll { writes, under: None }, Vec::new()).await? {
            (Reply::AllWritten(grants), space, asked) if grants.len() == count => {
                leases.extend(
                    grants.into_iter().map(|grant| Lease::new(space.clone(), grant, asked)),
                );
            }
            (other, ..) => return Err(unexpected(other)),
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
        let Self { mut target, templates, max, timeout, conclude } = self;
        let under = target.take_under();
        target.call(
            templates.0.map(|templates| Op::TakeMany { templates, max, timeout, under }),
            Vec::new(),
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
        let Self { target, sight, template } = self;
        Call::new(async move {
            let mut op = Op::Remove { template: template?, before: None, under: None };
            let (plan, mut removed) = (Plan::of(&target, &mut op).await?, 0_u64);
            for &place in &plan.places {
                loop {
                    let (count, more) = match plan.call_at(place, op.clone(), sight.options()).await
                    {
                        Ok((Reply::Removed(count, more), ..)) => (count, more),
                        Ok((other, ..)) => return Err(unexpected(other)),
                        // A transaction that has ended has undone the earlier steps. Nothing else has.
                        Err(error) if removed == 0 || matches!(error, Error::Transaction(_)) => {
                            return Err(error);
                        }
                        Err(_) => return Err(Error::OutcomeUnknown),
                    };
                    removed = removed.saturating_add(count);
                    if let Op::Remove { before, .. } = &mut op {
                        *before = more;
                    }
                    if more.is_none() {
                        break;
                    }
                }
            }
            Ok(removed)
        })
    }
}
