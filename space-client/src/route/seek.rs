//! A lookup whose match may be in any of several partitions.
//!
//! Taking everywhere and giving back the losers would hide entries, and lose them if the client
//! died. So it asks each partition to ring when it has a match, which takes nothing, and then takes from one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use space_core::Error;
use space_core::routing::PartitionIndex;
use space_core::wire::{CallOption, Op, Reply, Span};
use tokio::sync::Mutex;

use super::plan::Plan;
use super::target::Answer;
use crate::partitions::{Race, all_of};

impl Plan<'_> {
    pub(crate) fn not_in_one_place() -> Error {
        Error::invalid(
            "in a space with partitions, the template of a conditional write must name the entry's type, and have its routing value",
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
    /// `None` once all partitions have said that it has none. Of the callers that share a `gate`, one at a time
    /// listens for bells, or all would run for each match.
    pub(crate) async fn go_round<T, F>(
        &self,
        op: &Op,
        options: &[CallOption],
        gate: Option<&Mutex<()>>,
        attempt: impl Fn(PartitionIndex) -> F,
    ) -> Result<Option<T>, Error>
    where
        F: Future<Output = Result<Option<T>, Error>>,
    {
        let Some(partitions) = &self.partitions else { return attempt(PartitionIndex::HOME).await };
        let (places, began) = (partitions.in_turn(&self.places), Instant::now());
        // A guess that fails would have a transaction choose a partition that it does not need.
        let may_guess = self.target.binding.is_none()
            && !op.is_ordered()
            && partitions.session(places[0]).was_last_heard();
        let is_worth_a_guess = || may_guess && partitions.is_busy.load(Relaxed);
        let _listening = loop {
            if is_worth_a_guess() {
                match attempt(places[0]).await? {
                    None => partitions.is_busy.store(false, Relaxed),
                    found => return Ok(found),
                }
            }
            if op.is_ordered()
                && let Some(best) = self.foremost(op, options).await?
                && let found @ Some(_) = attempt(best).await?
            {
                return Ok(found);
            }
            let Some(gate) = gate else { break None };
            let listening = gate.lock().await;
            if !is_worth_a_guess() {
                break Some(listening);
            }
        };
        let mut bells =
            Race::new(places.into_iter().map(|place| self.bell(place, op, options, began, false)));
        while let Some(rung) = bells.next().await {
            let (place, Reply::Rank(_)) = rung? else { continue };
            if let found @ Some(_) = attempt(place).await? {
                partitions.is_busy.store(true, Relaxed);
                return Ok(found);
            }
            bells.push(self.bell(place, op, options, began, false));
        }
        Ok(None)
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
            .map(|place| self.bell(place, op, options, Instant::now(), true))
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
        began: Instant,
        is_peek: bool,
    ) -> Result<(PartitionIndex, Reply), Error> {
        let mut bell = op.clone();
        bell.set_under(self.under_so_far());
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
