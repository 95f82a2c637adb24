//! Works out which partitions a call concerns, and asks for the rules that this takes.

use std::sync::Arc;

use smallvec::SmallVec;
use space_core::condition::EncodedTemplate;
use space_core::routing::{PartitionIndex, Rule, placed_as, ruling_type};
use space_core::shape::{DEAD_LETTER, Name, governing_type};
use space_core::wire::{Op, Reply};
use space_core::{Error, RawEntry};

use super::target::Target;
use crate::call::unexpected;
use crate::partitions::Partitions;
use crate::space::Space;
use crate::transaction::Binding;

pub(crate) type Places = SmallVec<[PartitionIndex; 8]>;

pub(crate) struct Plan<'a> {
    pub target: &'a Target,
    /// `None` for a sole server, which counts as home.
    pub partitions: Option<Arc<Partitions>>,
    /// Ascending, and never empty.
    pub places: Places,
    /// Whether each place gives only a part of the answer, or may not know that it gives all.
    pub is_partial: bool,
}

/// Each type that the call needs a rule for, and the one that this program would give it.
fn declarations(op: &Op) -> impl Iterator<Item = (&str, Option<&Name>, bool)> {
    let written = op.entries().map(|entry| {
        (governing_type(entry.shape(), entry.body()), entry.shape().routing.as_ref(), true)
    });
    let sought = op.templates().iter().filter_map(|template| {
        Some((ruling_type(template)?, template.selector.routing.as_ref(), false))
    });
    written.chain(sought).filter(|(type_name, ..)| *type_name != DEAD_LETTER)
}

impl<'a> Plan<'a> {
    /// Calls come out of this in the order in which they went in, and must then be sent at once.
    /// Under a local transaction, it narrows their templates.
    pub async fn of(target: &'a Target, op: &mut Op) -> Result<Self, Error> {
        let mut plan = Self {
            target,
            partitions: None,
            places: [PartitionIndex::HOME].into_iter().collect(),
            is_partial: false,
        };
        if target.is_direct() {
            return Ok(plan);
        }
        let (space, rules) = (&target.space, target.space.rules());
        let is_known =
            |op: &Op| declarations(op).all(|(type_name, ..)| rules.get(type_name).is_some());
        if rules.line.is_occupied() || !space.has_met() || !is_known(op) {
            Box::pin(plan.wait_for_rules(op)).await?;
        }
        plan.partitions = space.partitions()?;
        if let Some(Binding::Within(value)) = &target.binding {
            plan.keep_within(value, op)?;
        }
        if let Some(partitions) = &plan.partitions {
            let entries = op.entries().map(|entry| plan.place_of(entry));
            let mut places: Places = entries
                .chain(op.templates().iter().flat_map(|template| plan.places_of(template)))
                .collect();
            if places.is_empty() {
                places.extend(partitions.map.indexes());
            }
            places.sort_unstable();
            places.dedup();
            plan.is_partial = places.len() > 1
                || op.templates().iter().any(|template| {
                    ruling_type(template).and_then(|type_name| plan.rule_of(type_name)).is_none()
                });
            plan.places = places;
        }
        Ok(plan)
    }

    async fn wait_for_rules(&self, op: &Op) -> Result<(), Error> {
        let place = self.target.space.rules().line.join();
        self.ask_for_rules(op).await?;
        place.reach_the_front().await;
        Ok(())
    }

    async fn ask_for_rules(&self, op: &Op) -> Result<(), Error> {
        let (space, rules) = (&self.target.space, self.target.space.rules());
        let partitions = space.meet().await?;
        if partitions.is_none() && self.target.binding.is_none() {
            return Ok(());
        }
        // The others have heard of most rules, and home may be out of reach for long.
        let session = partitions.as_ref().map_or(space.session(), |all| all.first_reachable());
        for (type_name, field, is_written) in declarations(op) {
            // A lookup alone must not decide that a type is unrouted: its writers may know better.
            let declared = field.cloned().map(Rule::By).or(is_written.then_some(Rule::Unrouted));
            if rules.get(type_name).is_some() {
                continue;
            }
            let asked = session
                .call(Op::Rule { type_name: type_name.into(), declared: declared.clone() })
                .await;
            let explain = |error| match error {
                Error::Unreachable { .. }
                    if let Some(all) = &partitions
                        && !all.sessions()[0].was_last_heard() =>
                {
                    Error::unreachable(
                        all.map.partitions()[0].addresses.join(","),
                        format_args!(
                            "that is its home partition, which must first say how `{type_name}` is spread"
                        ),
                    )
                }
                error => error,
            };
            match asked.map_err(explain)? {
                Reply::Rule(type_name, Some(rule)) => {
                    if field.is_some() && Some(&rule) != declared.as_ref() {
                        tracing::warn!(%type_name, ?rule, "the space spreads this type otherwise than `#[entry(routing)]` says, since its first use decided that");
                    }
                    rules.learn(type_name, rule);
                }
                Reply::Rule(_, None) => {}
                other => return Err(unexpected(other)),
            }
        }
        Ok(())
    }

    /// The same places, for calls under another transaction.
    pub fn under<'b>(&self, target: &'b Target) -> Plan<'b> {
        Plan {
            target,
            partitions: self.partitions.clone(),
            places: self.places.clone(),
            is_partial: self.is_partial,
        }
    }

    pub fn rule_of(&self, type_name: &str) -> Option<Arc<Rule>> {
        self.target.space.rules().get(type_name)
    }

    pub fn place_of(&self, entry: &RawEntry) -> PartitionIndex {
        let Some(partitions) = &self.partitions else { return PartitionIndex::HOME };
        let entry = placed_as(entry);
        self.rule_of(entry.type_name())
            .map_or(PartitionIndex::HOME, |rule| partitions.map.place_of(&entry, &rule))
    }

    pub fn places_of(&self, template: &EncodedTemplate) -> Places {
        let Some(partitions) = &self.partitions else { return self.places.clone() };
        let rule = ruling_type(template).and_then(|type_name| self.rule_of(type_name));
        partitions
            .map
            .places_of(template, rule.as_deref())
            .map_or_else(|| partitions.map.indexes().collect(), Places::from_iter)
    }

    pub fn space_at(&self, place: PartitionIndex) -> Space {
        match &self.partitions {
            Some(partitions) => self.target.space.through(partitions.session(place)),
            None => self.target.space.clone(),
        }
    }
}

impl Space {
    /// For each of the operation's entries, its position among `__parts`.
    #[doc(hidden)]
    pub async fn __places(&self, op: &mut Op) -> Result<Vec<usize>, Error> {
        let target = self.target();
        let plan = Plan::of(&target, op).await?;
        Ok(op.entries().map(|entry| plan.place_of(entry).0.into()).collect())
    }
}
