//! Writes of one entry: with a delay, or on a condition. The check and the write are one step, and
//! until the write is committed, the entry itself makes other conditional writes wait.

use std::time::Duration;

use space_core::RawEntry;
use space_core::condition::EncodedTemplate;
use space_core::wire::{CallOption, Failure, Op, Reply, Span, Unless};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::store::{Lineage, Occupancy, Reach};
use crate::engine::time::Time;
use crate::engine::waiting::{Call, Wait};

impl Engine {
    #[inline]
    pub(super) fn write(
        &mut self,
        call: &Call,
        entry: &RawEntry,
        lease: Span,
        under: Option<&Lineage>,
    ) -> CallResult {
        let delay = self.delay_of(&call.options, lease)?;
        self.make_room(|| [entry].into_iter(), 0, under)?;
        Ok(Step::Changed(Reply::Written(self.add_entry(entry, lease, delay, under))))
    }

    pub(super) fn write_unless(
        &mut self,
        call: &Call,
        unless: Unless,
        (entry, lease): (&RawEntry, Span),
        under: Option<&Lineage>,
    ) -> CallResult {
        let templates = call.op.templates();
        let occupancy = self.search(templates, Reach::All, under, |store, seeker| {
            store.ask(&templates[0], seeker, |matches| matches.occupancy(unless))
        });
        match occupancy {
            Err(not_ready) => Ok(not_ready.into()),
            Ok(Occupancy::Vacant) => self.write(call, entry, lease, under),
            Ok(Occupancy::Occupied) => Ok(Step::Answer(Reply::Nothing)),
            Ok(Occupancy::Undecided) => Ok(Step::Wait(Wait::Match, Time::NEVER)),
        }
    }

    /// Refuses a misuse at once, so that it does not depend on what the space holds.
    #[inline]
    pub(super) fn check_conditions(&self, op: &Op, options: &[CallOption]) -> Result<(), Failure> {
        let (template, entry, lease, must_match) = match op {
            Op::WriteUnless { template, entry, lease, .. } => (template, entry, lease, true),
            Op::Update { template, entry, lease, .. } => {
                (template, entry, lease, options.contains(&CallOption::OrWrite))
            }
            _ => return Ok(()),
        };
        if must_match && !template.matches(entry) {
            return Err(Failure::Invalid(format!(
                "the entry does not match the template of its own conditional write, so the next call would write it again: {}",
                mismatch(template, entry)
            )));
        }
        self.delay_of(options, *lease).map(drop)
    }

    /// How long a call's entry stays out of sight, if it is written now.
    #[inline]
    pub(super) fn delay_of(&self, options: &[CallOption], lease: Span) -> Result<Span, Failure> {
        let delay = options.iter().find_map(|option| match *option {
            CallOption::Delay(delay) => Some(delay),
            CallOption::At(time) => Some(self.now.until(self.clock_offset.to_engine(time.into()))),
            _ => None,
        });
        delay.map_or(Ok(Span::ZERO), |delay| self.check_delay(lease, delay).map(|()| delay))
    }

    pub(super) fn check_delay(&self, lease: Span, delay: Span) -> Result<(), Failure> {
        let lease = lease.min(self.limits.lease.into());
        if delay > Span::ZERO && lease <= delay && lease != Span::FOREVER {
            return Err(Failure::Invalid(format!(
                "the entry would never be seen: its lease of {:?}, which starts with the write and is capped by the server's `lease` limit, must be longer than its delay of {:?}",
                Duration::from(lease),
                Duration::from(delay)
            )));
        }
        Ok(())
    }
}

/// Values stay out of it, since it may be logged.
fn mismatch(template: &EncodedTemplate, entry: &RawEntry) -> String {
    let fails = |condition| {
        let conditions = std::iter::once(Clone::clone(condition)).collect();
        !EncodedTemplate { conditions, ..template.clone() }.passes(entry.shape(), entry.body())
    };
    let field = template.named_conditions().find(|(_, condition)| fails(*condition));
    match field.filter(|_| template.selector.scope.admits(entry.shape())) {
        Some((name, _)) => format!("its field `{name}` does not fit"),
        None => format!("the template is not for the type `{}`", entry.type_name()),
    }
}
