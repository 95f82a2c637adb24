//! Registers wherever a match can turn up, under one lease.

use std::time::Duration;

use space_core::Error;
use space_core::wire::{CallOption, Op, Reply};

use super::plan::Plan;
use crate::call::unexpected;
use crate::keep_alive::KeepAlive;
use crate::lease::Lease;
use crate::partitions::all_of;

/// The least lease of a registration that is renewed while it is held.
const HELD_LEASE: Duration = Duration::from_secs(60);

/// One in each partition. The last one's lease stands for all: the others are renewed for as long as
/// this is held, so a program can renew or cancel it by its id alone.
pub(crate) struct Registration(Vec<Part>);

/// Dropping it cancels it.
struct Part {
    lease: Lease,
    renewal: Option<KeepAlive>,
    is_over: bool,
}

impl Part {
    fn end(&mut self) {
        self.renewal = None;
        if !std::mem::replace(&mut self.is_over, true) {
            self.lease.cancel_in_background();
        }
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        self.end();
    }
}

impl Registration {
    pub fn lease(&self) -> &Lease {
        &self.0[self.0.len() - 1].lease
    }

    pub fn parts(&self) -> impl Iterator<Item = &Lease> {
        self.0.iter().map(|part| &part.lease)
    }

    pub fn end(&mut self) {
        self.0.iter_mut().for_each(Part::end);
    }
}

impl Plan<'_> {
    pub(crate) async fn register(
        &self,
        op: &Op,
        fixed_lease: Option<Duration>,
    ) -> Result<Registration, Error> {
        // Two thirds of it are always left, so it outlasts the retry window.
        let held_lease = HELD_LEASE.max(self.target.space.retry_window().saturating_mul(2));
        let register_at = |place| async move {
            let (mut op, fixed_lease) =
                (op.clone(), fixed_lease.filter(|_| self.places.last() == Some(&place)));
            if let Op::Register { lease, .. } = &mut op {
                *lease = fixed_lease.unwrap_or(held_lease).into();
            }
            let lease = match self
                .call_at(place, op, Vec::from_iter(fixed_lease.map(|_| CallOption::FixedLease)))
                .await?
            {
                (Reply::Registered(grant), space, sent) => Lease::new(space, grant, sent),
                (other, ..) => return Err(unexpected(other)),
            };
            Ok(Part {
                renewal: fixed_lease.is_none().then(|| lease.renew_in_background()),
                lease,
                is_over: false,
            })
        };
        all_of(self.places.iter().copied().map(register_at).collect::<Vec<_>>())
            .await
            .map(Registration)
    }
}
