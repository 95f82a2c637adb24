//! Admits a call, runs it, and answers it or makes it wait.

use space_core::lists::push_with;
use space_core::wire::{CallOption, Failure, Features, Message, Op, Reply, ServerMessage};
use space_core::{Error, RawEntry};

use super::arrangements::check_arrangement;
use super::memory::charge_for_all;
use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::{CallStatus, Receipt, ReceiptKind};
use crate::engine::cost::{spend, spend_on_bytes};
use crate::engine::ids::CallKey;
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::store::Need;
use crate::engine::time::Time;
use crate::engine::transactions::Shortage;
use crate::engine::waiting::{Call, Wait};

impl Engine {
    #[inline(always)]
    pub(super) fn start_call(&mut self, key: CallKey, op: Op, options: Vec<CallOption>) {
        let mut call = Call {
            key,
            id: self.waiters.new_id(),
            arrived: self.now,
            op,
            options,
            ending: None,
            seen: None,
            has_good_key: false,
        };
        if self.accept(&mut call) {
            self.run(call);
        }
    }

    /// False if the call has been dealt with instead.
    fn accept(&mut self, Call { key, op, options, .. }: &mut Call) -> bool {
        // An `Abandon` or `Acknowledge` may have overtaken a large call, and removed its receipt.
        let is_new = match op.is_large() {
            true => self.clients.stop_expecting(*key),
            false => self.check_is_new(*key),
        };
        if !is_new {
            return false;
        }
        self.totals.calls += 1;
        spend(8 + op.templates().len());
        let admitted = self.admit(*key, op, options).and_then(|()| self.begin_reserved_ids(op));
        admitted.map_err(|failure| self.refuse(*key, op, failure)).is_ok()
    }

    pub(super) fn expect(&mut self, key: CallKey) {
        if self.check_is_new(key) {
            self.clients.expect(key);
        }
    }

    /// False if the call has been seen before, or is one too many. It then needs nothing more.
    fn check_is_new(&mut self, key: CallKey) -> bool {
        let reply = match self.clients.note_call(key, self.limits.open_calls) {
            CallStatus::New => return true,
            CallStatus::UnderWay => return false,
            CallStatus::Answered(receipt) => receipt.kind.reply(&self.store),
            CallStatus::OverLimit => {
                Reply::Failed(Failure::limit("open_calls", self.limits.open_calls))
            }
        };
        self.reply(key, reply);
        false
    }

    fn admit(&self, key: CallKey, op: &mut Op, options: &[CallOption]) -> Result<(), Failure> {
        if let Some(option) = options.iter().find(|option| !option.applies_to(op)) {
            return Err(Failure::Invalid(format!(
                "this operation does not take the option {option:?}"
            )));
        }
        self.permit(key.client, op, options)?;
        self.welcome().check_sizes(op)?;
        self.check_room_for_receipt(key.client, op)?;
        op.entries().try_for_each(|entry| self.check_entry(entry))?;
        check_arrangement(op, options)?;
        self.check_conditions(op, options)
    }

    fn check_entry(&self, entry: &RawEntry) -> Result<(), Failure> {
        if entry.shape().fields.len() > self.limits.fields {
            return Err(Failure::limit("fields", self.limits.fields));
        }
        match self.checked.depth_of(entry) {
            Ok(depth) if depth <= self.limits.value_depth => Ok(()),
            Ok(_) | Err(Error::Limit { .. }) => {
                Err(Failure::limit("value_depth", self.limits.value_depth))
            }
            Err(malformed) => Err(Failure::Invalid(malformed.to_string())),
        }
    }

    #[inline(always)]
    pub(super) fn run(&mut self, call: Call) {
        let outcome = self.execute(&call);
        self.conclude(call, outcome);
    }

    fn execute(&mut self, call: &Call) -> CallResult {
        // Its token may have been revoked while it waited. A commit or abort has begun by then, and goes on.
        if !matches!(call.op, Op::Commit { .. } | Op::Abort { .. }) {
            self.rights_of(call.key.client)?;
        }
        if let Some(wait) = self.ask_about_key(call) {
            return Ok(wait);
        }
        if let Some(wait) = self.check_route(call)? {
            return Ok(wait);
        }
        call.op.transaction().inspect(|id| self.end_if_overdue(id));
        let under = match call.op.under().map(|id| self.enter(call, id)).transpose()? {
            Some((_, false)) => return Ok(Step::Wait(Wait::Peer, Time::NEVER)),
            entered => entered.map(|(lineage, _)| lineage),
        };
        let under = under.as_ref();
        match &call.op {
            Op::Write { entry, lease, .. } => self.write(call, entry, *lease, under),
            Op::WriteUnless { unless, entry, lease, .. } => {
                self.write_unless(call, *unless, (entry, *lease), under)
            }
            Op::WriteAll { writes, .. } => self.write_all(call.key.client, writes, under),
            Op::TakeMany { max, timeout, .. } => {
                self.take_many(call, *max, call.arrived.after(*timeout), under)
            }
            Op::NextPage { set, from, max, .. } => self.next_page(call, *set, *from, *max, under),
            Op::Remove { before, .. } => self.remove_matches(call, *before, under),
            Op::Blame { error, is_final, .. } => self.blame(call, error, *is_final, under),
            Op::Lookup { timeout, .. }
            | Op::LookupAny { timeout, .. }
            | Op::Update { timeout, .. } => self.look_up(call, call.arrived.after(*timeout), under),
            Op::Count { template, .. } => {
                let Need { want, reach } = call.need();
                let count = self.search(call.op.templates(), reach, under, |store, seeker| {
                    store.ask(template, seeker, |matches| matches.count(want))
                });
                Ok(count.map_or_else(Step::from, |count| Step::Answer(Reply::Count(count as u64))))
            }
            Op::Register { templates, interest, lease, .. } => self
                .register(call.key.client, templates, *interest, *lease, under)
                .inspect(|step| self.note_fixed_lease(call, step)),
            Op::NextEvents { registration, from } => self.next_events(call, *registration, *from),
            Op::Renew { leases, duration } => self.renew(call, leases, *duration),
            Op::Begin { lease, .. } => self
                .begin(call.key.client, *lease, under)
                .inspect(|step| self.note_fixed_lease(call, step)),
            Op::Attest { census, leases } => Ok(self.attest(call.key.client, *census, leases)),
            Op::Commit { transaction, .. }
            | Op::Abort { transaction, .. }
            | Op::State { transaction }
                if transaction.manager() != self.run.space =>
            {
                self.forward(call, transaction)
            }
            Op::Commit { transaction, .. } | Op::Abort { transaction, .. }
                if let Some(wait) = self.ask_about_orphan(call, transaction) =>
            {
                Ok(wait)
            }
            Op::Commit { transaction, wait } => self.request_commit(call, transaction, *wait),
            Op::Abort { transaction, wait } => self.request_abort(call, transaction, *wait),
            Op::State { transaction } => self.state_of(transaction),
            Op::Join { transaction, participants } => self.enrol(transaction, participants),
            Op::Attend { participant } => self.attend(call.id, participant),
            Op::Answer { participant, demand, vote } => {
                self.take_answer(participant, demand, *vote)
            }
            Op::Reserve { lease } => self.reserve(call, *lease),
            Op::Now => {
                let time = self.clock_offset.to_wall(self.now);
                Ok(Step::Answer(Reply::Time(time.into(), self.limits.lease.into())))
            }
            Op::Rule { type_name, declared } => self.rule_of(call, type_name, declared.as_ref()),
            Op::Waits { partition, waits } => Ok(self.take_long_waits(*partition, waits.clone())),
            Op::BreakDeadlock { cycle } => Ok(self.break_distant_deadlock(cycle)),
            Op::Relocate(partition) => {
                self.relocate(partition);
                Ok(Step::Answer(Reply::Done))
            }
            Op::HoldCommits { hold } => Ok(self.hold_commits(call.key.client, *hold)),
            Op::InDoubt => self.list_in_doubt(),
            Op::Inspect(topic) => self.report(call.key.client, topic),
            Op::CreateToken(definition) => self.create_token(definition),
            Op::RevokeToken { name } => self.revoke_token(name),
            Op::OpenView { for_backup } => self.open_view(call.key.client, *for_backup),
            Op::Scan { template, view, from, max } => {
                self.scan_view(call.key.client, template, *view, *from, *max)
            }
            Op::Restore { entries, .. } => self.restore(call.key.client, entries, under),
            Op::Swap { old, entry } => self.swap(*old, entry),
            Op::Rotate { access, token, grace } => self.rotate(*access, token, *grace),
            Op::Force { transaction, verdict } => self.force(transaction, *verdict),
        }
    }

    /// Only a call that must wait is moved. It is large, and most never do.
    #[inline(always)]
    pub(super) fn conclude(&mut self, call: Call, outcome: CallResult) {
        match outcome {
            Ok(Step::Wait(wait, until)) => self.park(call, wait, until),
            Ok(Step::GiveWay) => {
                let id = self.waiters.new_id();
                self.park(Call { id, ..call }, Wait::Backlog, Time::NEVER);
            }
            Err(failure) => self.refuse(call.key, &call.op, failure),
            Ok(Step::Answer(reply)) => {
                self.totals.read += u64::from(matches!(reply, Reply::Entry(_)));
                self.reply(call.key, reply);
            }
            Ok(Step::Changed(reply)) => self.report_change(&call, reply.into()),
            Ok(Step::Delivered(slot)) if call.worker().is_some() => {
                self.report_change(&call, ReceiptKind::Job(slot))
            }
            Ok(Step::Delivered(slot)) => self.report_change(&call, ReceiptKind::Delivery(slot)),
            Ok(Step::DeliveredMany(slots)) => {
                self.report_change(&call, ReceiptKind::Deliveries(slots))
            }
        }
    }

    /// Answers a call, and keeps its receipt.
    fn report_change(&mut self, call: &Call, kind: ReceiptKind) {
        let key = call.key;
        let is_stored = outlasts_a_restart(&call.op);
        if is_stored {
            // Other receipts share a batch with the effects that they report, and so their urgency.
            let urgency =
                if kind.slots().is_empty() { Urgency::Lazy } else { Urgency::BeforeReplies };
            self.recorder.record(urgency, || Effect::of_receipt(key, &kind, &self.store));
        }
        let position = self.output.len();
        if self.is_answered_on_this_connection(key) {
            let message =
                || (key.client, ServerMessage::Reply(key.request, kind.reply(&self.store)));
            push_with(&mut self.output, message);
            spend_on_bytes(self.output[position].1.entry_bytes());
            if self.recorder.is_on() && matches!(call.op, Op::Write { under: Some(_), .. }) {
                self.unrevealing.push_back(position);
            }
        }
        self.clients.add_receipt(key, Receipt { kind, is_stored });
    }

    /// A job whose call is refused for lack of memory keeps its attempt, unless the call could never fit.
    pub(super) fn refuse(&mut self, key: CallKey, op: &Op, failure: Failure) {
        if let Some(top) = op.under().and_then(|id| self.transactions.find(id.top_level()))
            && failure == self.memory_is_full()
        {
            let can_fit = charge_for_all(op.entries()) <= self.limits.memory_bytes;
            let shortage = if can_fit { Shortage::Passing } else { Shortage::Lasting };
            self.transactions.note_shortage(top.lineage.own(), shortage);
        }
        self.reply(key, Reply::Failed(failure));
    }

    /// The reply to a call of an earlier connection could cross that call's resend.
    #[inline]
    fn is_answered_on_this_connection(&self, key: CallKey) -> bool {
        !self.clients.departing().contains(&key.client) || self.clients[key.client].is_leaving()
    }

    pub(super) fn reply(&mut self, key: CallKey, mut reply: Reply) {
        if !self.is_answered_on_this_connection(key) {
            return;
        }
        if let Reply::Failed(failure @ Failure::Forbidden(_)) = &mut reply
            && !self.clients[key.client].knows.includes(Features::TOKENS)
        {
            *failure = Failure::Invalid(Error::from(failure.clone()).to_string());
        }
        // Sending it is work too, and a step must not make more replies than a connection has room for.
        spend_on_bytes(reply.entry_bytes());
        self.totals.failed += u64::from(matches!(reply, Reply::Failed(_)));
        self.output.push((key.client, ServerMessage::Reply(key.request, reply)));
    }
}

/// A restart aborts open transactions, so only a top-level commit needs its receipt then.
fn outlasts_a_restart(op: &Op) -> bool {
    match op {
        Op::Commit { transaction, .. } => transaction.is_top_level(),
        Op::Begin { .. } | Op::Reserve { .. } | Op::Abort { .. } => false,
        _ => op.under().is_none(),
    }
}
