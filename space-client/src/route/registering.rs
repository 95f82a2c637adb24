//! Registers wherever a match can turn up, under one lease.

use space_core::Error;
use space_core::wire::{CallOption, Op, Reply};

use super::plan::Plan;
use crate::call::unexpected;
use crate::lease::Lease;
use crate::partitions::all_of;

/// Leaves no registration behind if another partition fails, or the caller goes.
struct Unclaimed(Option<Lease>);

impl Drop for Unclaimed {
    fn drop(&mut self) {
        self.0.iter().for_each(Lease::cancel_in_background);
    }
}

impl Plan<'_> {
    pub(crate) async fn register(&self, op: Op, options: Vec<CallOption>) -> Result<Lease, Error> {
        let (op, options) = (&op, &options);
        let register_at = |place| async move {
            match self.call_at(place, op.clone(), options.clone()).await? {
                (Reply::Registered(grant), space, sent) => {
                    Ok(Unclaimed(Some(Lease::new(space, grant, sent))))
                }
                (other, ..) => Err(unexpected(other)),
            }
        };
        let parts =
            all_of(self.places.iter().copied().map(register_at).collect::<Vec<_>>()).await?;
        Lease::of_parts(parts.into_iter().filter_map(|mut part| part.0.take()))
            .ok_or_else(|| unexpected(Reply::Nothing))
    }
}
