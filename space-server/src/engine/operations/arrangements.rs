//! Lookups with an order or groups: which are allowed, and what they find.

use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::wire::{CallOption, Failure, Op};

use super::state::Engine;
use crate::engine::store::{Lineage, Need, NotReady, Slot};
use crate::engine::waiting::Call;

#[inline]
pub(super) fn check_arrangement(op: &Op, options: &[CallOption]) -> Result<(), Failure> {
    if !op.is_arranged() {
        return Ok(());
    }
    let (templates, removes) = match op {
        Op::Update { .. } | Op::TakeMany { .. } => (op.templates(), true),
        _ if let Some(action) = op.action() => (op.templates(), action.takes()),
        _ => return refuse("only a read, a take or an update can have an order or groups"),
    };
    if !templates.iter().all(|template| template.is_arranged_like(&templates[0])) {
        refuse(
            "templates that are joined with `or` must be ordered and grouped by the same fields, and grouped ones must be of the same type",
        )
    } else if removes
        && op.is_grouped()
        && op.under().is_none()
        && !options.contains(&CallOption::Bell)
    {
        refuse(
            "a grouped take or update needs a transaction, which holds the group until the entry is done; use a worker, or make the call on a transaction",
        )
    } else {
        Ok(())
    }
}

fn refuse(cause: &str) -> Result<(), Failure> {
    Err(Failure::Invalid(cause.to_owned()))
}

impl Engine {
    /// Up to `max` matches that the call may have, in the order that it asks for.
    pub(super) fn foremost(
        &mut self,
        call: &Call,
        max: usize,
        under: Option<&Lineage>,
    ) -> Result<Vec<(Serial, Slot)>, NotReady> {
        let (templates, Need { want, reach }) = (call.op.templates(), call.need());
        self.search(templates, reach, under, |store, seeker| {
            store.foremost(templates, seeker, want, max)
        })
    }

    /// For a call that may have no match: whether any is locked. One that only waits for its turn is not.
    pub(super) fn has_locked_match(
        &mut self,
        call: &Call,
        under: Option<&Lineage>,
    ) -> Result<bool, NotReady> {
        let plain: Vec<_> =
            call.op.templates().iter().cloned().map(EncodedTemplate::into_plain).collect();
        let mut has_locked = false;
        self.search(&plain, call.need().reach, under, |store, seeker| {
            store.ask_each(&plain, seeker, |matches| {
                has_locked = has_locked || matches.has_locked()?;
                Ok(())
            })
        })?;
        Ok(has_locked)
    }
}
