//! Makes the types' rules, and refuses calls that a partition must not answer.

use space_core::RawEntry;
use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::routing::{PartitionIndex, Rule, ruling_type};
use space_core::shape::{DEAD_LETTER, Name};
use space_core::wire::{CallOption, Failure, Features, Interest, Op, Reply, Span, Verb};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::{Layout, SERIAL_BLOCK};
use crate::engine::cost::spend;
use crate::engine::ids::{ClientKey, WaiterId};
use crate::engine::persistence::{Effect, Format, Urgency};
use crate::engine::time::Time;
use crate::engine::transactions::QueryPurpose;
use crate::engine::waiting::{Call, Wait};

fn awaits_new_entries(call: &Call) -> bool {
    match call.op {
        Op::Register { interest, .. } => {
            !matches!(interest, Interest::Contents | Interest::Snapshot)
        }
        _ => !call.is_if_exists() && call.op.timeout().is_some_and(|timeout| timeout != Span::ZERO),
    }
}

impl Engine {
    /// Gives a type's rule. If it has none, `declared` becomes that.
    pub(super) fn rule_of(
        &mut self,
        call: &Call,
        type_name: &Name,
        declared: Option<&Rule>,
    ) -> CallResult {
        if let Some(wait) = self.settle_rule(call, type_name, declared)? {
            return Ok(wait);
        }
        Ok(Step::Answer(Reply::Rule(
            type_name.clone(),
            self.placement.rules.get(type_name).cloned(),
        )))
    }

    /// Gives a wait if home must be asked. The call runs again once the rule is known here.
    fn settle_rule(
        &mut self,
        call: &Call,
        type_name: &str,
        declared: Option<&Rule>,
    ) -> Result<Option<Step>, Failure> {
        // Nothing lies by a sole server's rules yet, so they follow the latest program.
        let is_settled = |rule| self.layout().is_some() || declared.is_none_or(|new| new == rule);
        if self.placement.rules.get(type_name).is_some_and(is_settled) || type_name == DEAD_LETTER {
            return Ok(None);
        }
        let ask = |declared| Op::Rule { type_name: type_name.into(), declared };
        let has_room = self.placement.rules.len() < self.limits.types;
        match (self.placement.layout.clone(), declared) {
            (Some(Layout { map, own, .. }), _) if own != PartitionIndex::HOME => {
                self.query(map.home(), ask(declared.cloned()), QueryPurpose::Rule(call.id));
                return Ok(Some(Step::Wait(Wait::Peer, Time::NEVER)));
            }
            (Some(_), Some(_)) if !has_room => {
                return Err(Failure::limit("types", self.limits.types));
            }
            (Some(Layout { map, .. }), Some(rule)) => {
                self.keep_rule(type_name.into(), rule.clone());
                // They ask at once, and then do not need home for this type any more.
                for other in &map.partitions()[1..] {
                    self.query(other.space, ask(None), QueryPurpose::Unawaited);
                }
            }
            (None, Some(rule @ Rule::By(_))) if has_room && self.format >= Format::V2 => {
                self.keep_rule(type_name.into(), rule.clone())
            }
            _ => {}
        }
        Ok(None)
    }

    fn keep_rule(&mut self, type_name: Name, rule: Rule) {
        self.recorder.record(Urgency::Always, || Effect::Ruled(type_name.clone(), rule.clone()));
        self.placement.rules.insert(type_name, rule);
    }

    /// Home names the type in its answer, so a rule is kept even if its call has gone meanwhile.
    pub(super) fn handle_rule_result(&mut self, waiter: WaiterId, result: Result<Reply, Failure>) {
        if let Ok(Reply::Rule(type_name, Some(rule))) = &result
            && !self.placement.rules.contains_key(type_name)
        {
            self.keep_rule(type_name.clone(), rule.clone());
        }
        if self.waiters.get(waiter).is_none_or(|asking| asking.wait != Wait::Peer) {
            return;
        }
        match result {
            Ok(Reply::Rule(_, Some(_))) => self.resume(waiter),
            Ok(no_rule @ Reply::Rule(..))
                if matches!(self.waiters[waiter].call.op, Op::Rule { .. }) =>
            {
                let (call, _) = self.unpark(waiter);
                self.conclude(call, Ok(Step::Answer(no_rule)));
            }
            Ok(_) => self.fail_waiter(
                waiter,
                Failure::Invalid("the home partition has made no rule for the type".to_owned()),
            ),
            Err(failure) => self.fail_waiter(waiter, failure),
        }
    }

    /// Refuses a call that belongs to another partition, or that this one could answer only in part.
    #[inline]
    pub(super) fn check_route(&mut self, call: &Call) -> Result<Option<Step>, Failure> {
        let meant_for = call.options.iter().find_map(|option| match option {
            CallOption::Part(space) => Some(*space),
            _ => None,
        });
        let moved = Failure::Moved(self.layout().map_or(0, |layout| layout.map.generation()));
        if meant_for.is_some_and(|space| space != self.run.space) {
            return Err(moved);
        } else if self.placement.layout.is_none() {
            return Ok(None);
        }
        // A client that asks nobody else must be sure that what it waits for will come here.
        let sought =
            call.op.templates().iter().filter(|_| meant_for.is_none()).filter_map(ruling_type);
        let written = call.op.entries().map(|entry| (entry.type_name(), true));
        for (type_name, needs_rule) in
            written.chain(sought.map(|type_name| (type_name, awaits_new_entries(call))))
        {
            let declared = (needs_rule && self.may_settle(call.key.client, type_name))
                .then_some(&Rule::Unrouted);
            if let Some(wait) = self.settle_rule(call, type_name, declared)? {
                return Ok(Some(wait));
            } else if needs_rule
                && type_name != DEAD_LETTER
                && !self.placement.rules.contains_key(type_name)
            {
                return Err(Failure::Invalid(format!(
                    "this space has partitions, and no program has written a `{type_name}` yet, so one may come to lie in another; upgrade this program"
                )));
            }
        }
        if !self.clients[call.key.client].knows.includes(Features::PARTITIONS) {
            if !self.is_unrouted(&call.op) || !self.is_all_here(&call.op) {
                return Err(Failure::Invalid("this space has partitions, and what the call is about may lie in another; upgrade this program".to_owned()));
            }
        } else if !self.are_entries_ours(&call.op)
            || meant_for.is_none() && !self.is_all_here(&call.op)
        {
            return Err(moved);
        }
        call.op.templates().iter().try_for_each(|template| self.check_sees_all(call, template))?;
        Ok(None)
    }

    fn may_settle(&self, client: ClientKey, type_name: &str) -> bool {
        match self.rights_of(client) {
            Ok(Some(rights)) => {
                [Verb::Write, Verb::Take].into_iter().any(|verb| rights.allows(verb, type_name))
            }
            Ok(None) => !self.clients[client].is_read_only(),
            Err(_) => false,
        }
    }

    /// A type for which home has no rule has no entries anywhere.
    fn rule_for(&self, template: &EncodedTemplate) -> Option<&Rule> {
        let is_home = self.layout().is_some_and(|layout| layout.own == PartitionIndex::HOME);
        self.placement.rules.get(ruling_type(template)?).or(is_home.then_some(&Rule::Unrouted))
    }

    fn are_entries_ours(&self, op: &Op) -> bool {
        let Some(Layout { map, own, .. }) = self.layout() else { return true };
        let is_ours = |entry: &RawEntry| {
            self.placement
                .rules
                .get(entry.type_name())
                .is_none_or(|rule| map.place_of(entry, rule) == *own)
        };
        op.entries().all(is_ours)
    }

    /// A group, and the matches that decide a conditional write, must lie in one partition.
    fn check_sees_all(&self, call: &Call, template: &EncodedTemplate) -> Result<(), Failure> {
        let op = &call.op;
        let group = template.grouping().map(|grouping| grouping.field);
        if group.is_none()
            && !matches!(op, Op::WriteUnless { .. })
            && !call.has(CallOption::OrWrite)
        {
            return Ok(());
        }
        let check = |type_name: &str| match self.placement.rules.get(type_name) {
            Some(rule @ Rule::By(field))
                if group != Some(field) && rule.values_of(template).is_none() =>
            {
                let need = match group {
                    Some(_) => {
                        "a grouped template must be grouped by that field, or have a value for it"
                    }
                    None => "the template of a conditional write must have a value for that field",
                };
                Err(Failure::Invalid(format!(
                    "`{type_name}` is spread over partitions by `{field}`, so {need}"
                )))
            }
            _ => Ok(()),
        };
        if let Some(type_name) = ruling_type(template) {
            return check(type_name);
        }
        let shapes = self.store.known_shapes().inspect(|_| spend(1)).map(|known| &known.shape);
        let mut covered =
            shapes.filter(|shape| template.depends_on(shape)).map(|shape| &*shape.name);
        op.entries()
            .map(|entry| entry.type_name())
            .try_for_each(check)
            .and_then(|()| covered.try_for_each(check))
    }

    /// Whether a client that knows nothing of partitions can make the call, whatever its values.
    fn is_unrouted(&self, op: &Op) -> bool {
        let entries = op.entries().map(|entry| self.placement.rules.get(entry.type_name()));
        let mut rules =
            entries.chain(op.templates().iter().map(|template| self.rule_for(template)));
        self.are_entries_ours(op) && rules.all(|rule| rule == Some(&Rule::Unrouted))
    }

    /// Whether no other partition could add to the answer.
    fn is_all_here(&self, op: &Op) -> bool {
        let Some(Layout { map, own, .. }) = self.layout() else { return true };
        match op {
            _ if map.partitions().len() == 1 => true,
            Op::OpenView { .. } => false,
            Op::Renew { leases, .. } => {
                !leases.iter().any(|lease| self.is_of_another_partition(lease.serial))
            }
            _ => op.templates().iter().all(|template| {
                map.places_of(template, self.rule_for(template))
                    .is_some_and(|places| places.iter().all(|place| place == own))
            }),
        }
    }

    fn is_of_another_partition(&self, serial: Serial) -> bool {
        let is_here = self.store.find_serial(serial).is_some();
        !is_here
            && serial != Serial::MIN
            && serial.0 / SERIAL_BLOCK != self.next_serial.0 / SERIAL_BLOCK
    }
}
