//! Sends a call by its plan.

use space_core::routing::PartitionIndex;
use space_core::wire::{CallOption, Op};
use space_core::{Error, TransactionId};

use super::plan::Plan;
use super::target::{Answer, Target};
use crate::call::{Call, Conclude};
use crate::transaction::Binding;

impl Target {
    /// For a call with one answer. Its operation is under what `take_under` gave.
    #[inline]
    pub(crate) fn call<T: 'static>(
        mut self,
        op: Result<Op, Error>,
        options: Vec<CallOption>,
        conclude: Conclude<T>,
    ) -> Call<T> {
        if self.is_direct() {
            return Call::with(self.space, op, options, conclude);
        }
        Call::new(async move {
            let op = op?;
            self.under = op.under().cloned();
            let (reply, space, sent) = self.route(op, options).await?;
            conclude(reply, space, sent)
        })
    }

    pub(crate) async fn route(
        &self,
        mut op: Op,
        options: Vec<CallOption>,
    ) -> Result<Answer, Error> {
        let plan = Plan::of(self, &mut op).await?;
        match (&plan.places[..], &op) {
            ([only], _) => plan.call_at(*only, op, options).await,
            (_, Op::Count { .. }) => Box::pin(plan.count(&op, &options)).await,
            // Boxed, so that a routed call does not pay for its size.
            _ => Box::pin(plan.seek(op, options)).await,
        }
    }
}

impl Plan<'_> {
    /// Has a transaction that has yet to choose its partition choose this one.
    pub(crate) async fn call_at(
        &self,
        place: PartitionIndex,
        mut op: Op,
        mut options: Vec<CallOption>,
    ) -> Result<Answer, Error> {
        let space = self.space_at(place);
        options.extend(self.is_partial.then(|| space.as_part()).flatten());
        let (reply, sent) = match &self.target.binding {
            Some(Binding::Late(late)) => Box::pin(late.call(&space, op, options)).await?,
            _ => {
                op.set_under(self.target.under.clone());
                space.session().call_timed(op, options).await?
            }
        };
        Ok((reply, space, sent))
    }

    /// Has such a transaction choose this partition, without doing anything there.
    pub(crate) async fn choose(&self, place: PartitionIndex) -> Result<(), Error> {
        if let Some(Binding::Late(_)) = self.target.binding {
            self.call_at(place, Op::Now, Vec::new()).await?;
        }
        Ok(())
    }

    /// The transaction, unless it has yet to choose its partition.
    pub(crate) fn under_so_far(&self) -> Option<TransactionId> {
        match &self.target.binding {
            Some(Binding::Late(late)) => late.chosen_id(),
            _ => self.target.under.clone(),
        }
    }
}
