//! A lookup whose match may be in any of several partitions.
//!
//! Taking everywhere and giving back the losers would hide entries, and lose them if the client
//! died. So it asks each partition to ring when it has a match, which takes nothing, and then takes from one.

use std::time::Instant;

use space_core::routing::PartitionIndex;
use space_core::wire::{Action, CallOption, Op, Reply, Span};
use space_core::{Error, TransactionId};
use tokio::sync::Mutex;

use super::plan::{Places, Plan};
use super::target::Answer;
use crate::partitions::{Hits, Partitions, Race, all_of};
use crate::transaction::Binding;

/// What the takes of one worker share.
#[derive(Debug, Default)]
pub(crate) struct Team {
    hits: Hits,
    /// One at a time listens for bells, or all would run for each match.
    listening: Mutex<()>,
}

impl Plan<'_> {
    pub(crate) fn not_in_one_place() -> Error {
        Error::invalid(
            "in a space with partitions, the template of a conditional write must be for the entry's own type, not a trait, and have the same routing value as the entry",
        )
    }

    pub(super) async fn seek(&self, op: Op, options: Vec<CallOption>) -> Result<Answer, Error> {
        let mut at_once = op.clone();
        *at_once.timeout_mut().ok_or_else(Self::not_in_one_place)? = Span::ZERO;
        let attempt = async |place| {
            let answer = self.call_at(place, at_once.clone(), options.clone()).await?;
            Ok(Some(answer).filter(|(reply, ..)| *reply != Reply::Nothing))
        };
        let found = self.go_round(&op, &options, None, attempt).await?;
        Ok(found.unwrap_or_else(|| (Reply::Nothing, self.target.space.clone(), Instant::now())))
    }

    /// Makes one attempt at a time, each in a partition where `op` has a match, until one succeeds.
    /// `None` once all partitions have said that it has none.
    pub(crate) async fn go_round<T, F>(
        &self,
        op: &Op,
        options: &[CallOption],
        team: Option<&Team>,
        attempt: impl Fn(PartitionIndex) -> F,
    ) -> Result<Option<T>, Error>
    where
        F: Future<Output = Result<Option<T>, Error>>,
    {
        let Some(partitions) = &self.partitions else { return attempt(PartitionIndex::HOME).await };
        let (places, began) = (partitions.in_turn(&self.places), Instant::now());
        // A guess that fails would tie a transaction to a partition that it does not need.
        let takes = op.action().is_none_or(Action::takes);
        let may_guess = takes
            && self.target.under.is_none()
            && self.target.binding.is_none()
            && !op.is_ordered();
        let hits = team.map_or(&partitions.hits, |team| &team.hits);
        let guess = || {
            let is_there =
                |place: &PartitionIndex| may_guess && partitions.session(*place).was_last_heard();
            hits.guess(&self.places.iter().copied().filter(is_there).collect::<Places>())
        };
        let attempt =
            async |place| attempt(place).await.inspect(|found| hits.note(place, found.is_some()));
        let mut next = guess();
        let _listening = loop {
            for _ in 0..=places.len() {
                let Some(place) = next else { break };
                if let found @ Some(_) = attempt(place).await? {
                    return Ok(found);
                }
                next = guess();
            }
            if op.is_ordered()
                && let Some(best) = self.foremost(op, options).await?
                && let found @ Some(_) = attempt(best).await?
            {
                return Ok(found);
            }
            let Some(team) = team else { break None };
            let listening = team.listening.lock().await;
            next = guess();
            if next.is_none() {
                break Some(listening);
            }
        };
        loop {
            let under = self.under_so_far();
            let bell = |place| self.bell(place, op, options, under.clone(), began, false);
            let mut bells = Race::new(with_manager(&places, under.as_ref(), partitions).map(bell));
            // Once it has an id, they must see its writes, and end with it.
            let has_chosen = async || match &self.target.binding {
                Some(Binding::Late(late)) if under.is_none() => late.choice().await,
                _ => std::future::pending().await,
            };
            loop {
                let rung = tokio::select! {
                    biased;
                    choice = has_chosen() => break choice?,
                    rung = bells.next() => rung.transpose()?,
                };
                match rung {
                    None => return Ok(None),
                    Some((place, Reply::Rank(_))) => match attempt(place).await? {
                        None => bells.push(bell(place)),
                        found => return Ok(found),
                    },
                    Some(_) => {}
                }
            }
        }
    }

    /// The partition whose match comes first in the template's order, of those that can be reached.
    async fn foremost(
        &self,
        op: &Op,
        options: &[CallOption],
    ) -> Result<Option<PartitionIndex>, Error> {
        let is_there = |place: &PartitionIndex| self.space_at(*place).session().was_last_heard();
        let peeks: Vec<_> = self
            .places
            .iter()
            .copied()
            .filter(is_there)
            .map(|place| self.bell(place, op, options, self.under_so_far(), Instant::now(), true))
            .collect();
        let heads = all_of(peeks).await?.into_iter().filter_map(|(place, reply)| match reply {
            Reply::Rank(rank) => Some((rank, place)),
            _ => None,
        });
        Ok(heads.min().map(|(_, place)| place))
    }

    async fn bell(
        &self,
        place: PartitionIndex,
        op: &Op,
        options: &[CallOption],
        under: Option<TransactionId>,
        began: Instant,
        is_peek: bool,
    ) -> Result<(PartitionIndex, Reply), Error> {
        let mut bell = op.clone();
        bell.set_under(under);
        bell.timeout_mut().into_iter().for_each(|timeout| {
            *timeout = if is_peek { Span::ZERO } else { timeout.less(began.elapsed()) }
        });
        let options =
            options.iter().copied().filter(|option| *option == CallOption::IncludingDelayed);
        let reply = self
            .space_at(place)
            .__call_with(bell, options.chain([CallOption::Bell]).collect())
            .await?;
        Ok((place, reply))
    }
}

/// A transaction's manager gets a bell in any case, since the others do not hear of its end.
fn with_manager(
    places: &[PartitionIndex],
    under: Option<&TransactionId>,
    partitions: &Partitions,
) -> impl Iterator<Item = PartitionIndex> {
    let manager = under.and_then(|id| partitions.map.index_of(id.manager()));
    places.iter().copied().chain(manager.filter(|manager| !places.contains(manager)))
}
