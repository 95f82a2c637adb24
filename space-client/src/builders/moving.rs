//! An update whose match may lie in another partition than its new entry.

use space_core::Error;
use space_core::wire::{Action, CallOption, Op, Reply, Span};

use super::transaction::{Begin, transact};
use crate::call::unexpected;
use crate::route::{Answer, Plan};

/// Gives what an `Update` would. Where the two lie apart, it is a take and a write in one transaction.
pub(super) async fn update_anywhere(
    plan: &Plan<'_>,
    update: Op,
    options: Vec<CallOption>,
) -> Result<Answer, Error> {
    let Op::Update { template, entry, lease, timeout, .. } = update else {
        return Err(Error::invalid("only an update can move an entry"));
    };
    let place = plan.place_of(&entry);
    // Most updates keep their routing value.
    if plan.places_of(&template).contains(&place) {
        let (template, entry) = (template.clone(), entry.clone());
        let in_place = Op::Update { template, entry, lease, timeout: Span::ZERO, under: None };
        match plan.call_at(place, in_place, options.clone()).await? {
            (Reply::Nothing, ..) => {}
            answer => return Ok(answer),
        }
    }
    let (sight, due): (Vec<_>, _) =
        options.into_iter().partition(|option| *option == CallOption::IncludingDelayed);
    let take = Op::Lookup { template, action: Action::Take, if_exists: true, timeout, under: None };
    transact(Begin::new(plan.target.clone()), |both| async move {
        let old = match both.target().route(take, sight).await? {
            (Reply::Entry(old), ..) => old,
            nothing => return Ok(nothing),
        };
        match both.target().route(Op::Write { entry, lease, under: None }, due).await? {
            (Reply::Written(grant), space, sent) => Ok((Reply::Updated(old, grant), space, sent)),
            (other, ..) => Err(unexpected(other)),
        }
    })
    .await
}
