//! Counts in several partitions.

use std::time::Instant;

use space_core::Error;
use space_core::wire::{CallOption, Op, Reply};

use super::plan::Plan;
use super::target::Answer;
use crate::call::unexpected;
use crate::partitions::all_of;

impl Plan<'_> {
    pub(super) async fn count(&self, op: &Op, options: &[CallOption]) -> Result<Answer, Error> {
        let count_at = |place| async move {
            match self.call_at(place, op.clone(), options.to_vec()).await? {
                (Reply::Count(count), ..) => Ok(count),
                (other, ..) => Err(unexpected(other)),
            }
        };
        let counts = all_of(self.places.iter().copied().map(count_at).collect::<Vec<_>>()).await?;
        let sum = counts.into_iter().fold(0, u64::saturating_add);
        Ok((Reply::Count(sum), self.target.space.clone(), Instant::now()))
    }
}
