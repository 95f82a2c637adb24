//! The client's half of the delivery promises, free of IO and locks.

mod ending;
mod unasked;

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use hashbrown::HashSet;
use space_core::Error;
use space_core::ids::RequestId;
use space_core::lists::push_with;
use space_core::routing::PartitionMap;
use space_core::shape::Name;
use space_core::transaction_key::{KeySeed, TransactionKey};
use space_core::wire::{
    CallOption, ClientMessage, Failure, Features, Op, Reply, ServerMessage, Welcome, reserved_ids,
};

use super::kept_alive::KeptAlive;
use super::open_call::{Caller, OpenCall, Sent, ServerHolds, Stage, shorten_timeout};
use super::open_calls::OpenCalls;
use super::reserve::Reserve;
use super::spread::Spread;
use super::strays::Strays;

const STAYS_OPEN: &str = "a call stays open until it returns or is dropped";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    #[default]
    Open,
    /// No new calls. A `Goodbye` follows what is still to be sent.
    Closing,
    Ended,
}

#[derive(Debug, Default)]
pub(super) struct Calls {
    open: OpenCalls<OpenCall>,
    next_id: u64,
    /// Calls from this id on have not been offered to any connection.
    first_new: u64,
    /// Older calls that this connection has not carried yet.
    resend: Vec<RequestId>,
    /// Everything but calls. These go first, so that give-backs precede later calls.
    notices: Vec<ClientMessage>,
    /// Whether a notice is worth a packet of its own.
    urgent: bool,
    /// Repeated on each new connection until the server confirms them.
    abandoned: BTreeMap<RequestId, ServerHolds>,
    welcome: Option<Welcome>,
    server_knows: Features,
    pub spread: Spread,
    /// It may have newer addresses than that in `spread`.
    pub latest_map: Option<Arc<PartitionMap>>,
    /// The types whose routing fields a sole server has been told.
    declared: HashSet<Name>,
    pub has_named_tokens: bool,
    key_seed: Option<KeySeed>,
    pub members: Vec<String>,
    pub reserve: Reserve,
    pub kept_alive: KeptAlive,
    strays: Strays,
    phase: Phase,
    renews_while_closing: bool,
    said_goodbye: bool,
    /// Whether the server has confirmed the goodbye, and so all that came before it.
    has_farewell: bool,
    /// Whether a give-back will never be confirmed.
    has_given_up: bool,
    /// Whether an abort has failed unanswered, which only a goodbye makes up for.
    has_lost_an_abort: bool,
    /// Whether to ping although no call is open, until the server is heard.
    pub is_probing: bool,
    quiet_ticks: u32,
    wakers: Vec<Waker>,
    /// How many callers have been woken, and have yet to come for their results.
    woken: usize,
}

impl Calls {
    pub fn new(key_seed: KeySeed) -> Self {
        Self { key_seed: Some(key_seed), ..Self::default() }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn welcome(&self) -> Option<Welcome> {
        self.welcome
    }

    pub fn has_woken_callers(&self) -> bool {
        self.woken > 0
    }

    pub fn take_wakers(&mut self) -> Option<Vec<Waker>> {
        (!self.wakers.is_empty()).then(|| mem::take(&mut self.wakers))
    }

    /// Takes the emptied list back. Each large allocation would make the small ones after it slower.
    pub fn reuse_wakers(&mut self, mut emptied: Vec<Waker>) {
        if self.wakers.capacity() == 0 {
            emptied.shrink_to(1024);
            self.wakers = emptied;
        }
    }

    pub fn open(
        &mut self,
        mut op: Op,
        options: Vec<CallOption>,
        waker: Option<Waker>,
    ) -> Result<RequestId, Error> {
        self.open_from(&mut op, options, waker.map_or(Caller::Nobody, Caller::Waiting))
    }

    /// The same, but it moves the operation out of where it lies, and leaves any other there.
    #[inline]
    pub fn open_from(
        &mut self,
        op: &mut Op,
        mut options: Vec<CallOption>,
        caller: Caller,
    ) -> Result<RequestId, Error> {
        if self.phase != Phase::Open {
            // A commit may still be behind data, and its transaction must last until it arrives.
            if !self.renews_while_closing || !options.contains(&CallOption::KeptAlive) {
                return Err(Error::Closed);
            }
            self.urgent = true;
        }
        if op.entries().any(|entry| entry.shape().routing.is_some()) {
            self.declare_rules(op);
        }
        if let Some(key) = self.key_to_show(op) {
            options.push(CallOption::Key(key));
        }
        let id = RequestId(self.next_id);
        self.next_id += 1;
        // A bell is under no transaction while that has yet to choose its partition.
        if !options.contains(&CallOption::Bell) {
            self.strays.note(id, op);
        }
        let server_holds = ServerHolds::of(op, &options);
        self.open.insert_with(id, || OpenCall {
            server_holds,
            stage: Stage::Asking(mem::replace(op, Op::Now)),
            options,
            opened: None,
            sent: Sent::Never,
            caller,
        });
        Ok(id)
    }

    /// A server of release 1 does not say what it knows, but has greeted by now.
    pub fn note_greeted(&mut self) {
        if !self.server_knows.includes(Features::IS_PARTITION) {
            self.spread = Spread::Sole;
        } else if self.spread == Spread::Sole {
            self.spread = Spread::Unknown;
        }
    }

    /// The server knows the transactions that this client has begun for its own.
    #[inline]
    fn key_to_show(&self, op: &Op) -> Option<TransactionKey> {
        op.transaction()?.key_unless_from(self.key_seed?)
    }

    pub fn server_knows(&self) -> Features {
        self.server_knows
    }

    /// If it has none yet, `waker` is woken when it has.
    #[inline]
    pub fn has_result(&mut self, id: RequestId, waker: &Waker) -> bool {
        let Caller::Waiting(waiting) = &mut self.open.get_mut(id).expect(STAYS_OPEN).caller else {
            return true;
        };
        waiting.clone_from(waker);
        false
    }

    /// Closes and acknowledges a call that has a result.
    #[inline]
    pub fn take_result(&mut self, id: RequestId) -> Result<Answer, Error> {
        self.woken -= 1;
        let call = self.open.get(id).expect(STAYS_OPEN);
        let OpenCall { server_holds, opened, sent, .. } = *call;
        if let (Stage::Answered(reply), true) = (&call.stage, server_holds != ServerHolds::None) {
            self.urgent |= server_holds == ServerHolds::Entry
                && matches!(reply, Reply::Entry(_) | Reply::Entries(_) | Reply::Job(..));
            self.acknowledge(id);
        }
        let sent_at = opened.unwrap_or_else(Instant::now);
        match self.open.remove(id).expect(STAYS_OPEN).stage {
            // The space may have passed the first copy on to the transaction's manager.
            Stage::Answered(Reply::Failed(Failure::Unreachable(_)))
                if sent == Sent::Again && server_holds == ServerHolds::Change =>
            {
                Err(Error::OutcomeUnknown)
            }
            Stage::Answered(Reply::Failed(failure)) => Err(failure.into()),
            Stage::Answered(reply) => Ok((reply, sent_at)),
            Stage::Failed(error) => Err(error),
            Stage::Asking(_) => unreachable!("a caller is woken only with a result"),
        }
    }

    /// The caller has dropped its future.
    pub fn abandon(&mut self, id: RequestId) {
        self.woken -=
            usize::from(self.open.get(id).is_some_and(|call| matches!(call.caller, Caller::Woken)));
        if let Some(call) = self.open.get(id).filter(|call| call.is_known_to_server()) {
            self.tell_abandoned(id, call.server_holds);
        }
        self.open.remove(id);
    }

    fn tell_abandoned(&mut self, id: RequestId, server_holds: ServerHolds) {
        self.abandoned.insert(id, server_holds);
        self.notify_now(ClientMessage::Abandon(id));
    }

    fn notify_now(&mut self, notice: ClientMessage) {
        self.notices.push(notice);
        self.urgent = true;
    }

    fn acknowledge(&mut self, id: RequestId) {
        match self.notices.last_mut() {
            Some(ClientMessage::Acknowledge(_, last)) if last.0.checked_add(1) == Some(id.0) => {
                *last = id
            }
            _ => self.notices.push(ClientMessage::Acknowledge(id, id)),
        }
    }

    #[inline]
    pub fn has_outgoing(&self) -> bool {
        let waiting = self.urgent || self.first_new < self.next_id || !self.resend.is_empty();
        match self.phase {
            Phase::Open => waiting,
            Phase::Closing => !self.said_goodbye || self.urgent,
            Phase::Ended => false,
        }
    }

    pub fn take_outgoing(&mut self, outgoing: &mut Vec<ClientMessage>) {
        outgoing.append(&mut self.notices);
        (self.urgent, self.quiet_ticks) = (false, 0);
        let new = (mem::replace(&mut self.first_new, self.next_id)..self.next_id).map(RequestId);
        let now = Instant::now();
        for id in mem::take(&mut self.resend).into_iter().chain(new) {
            self.send(id, now, outgoing);
        }
        if self.phase == Phase::Closing && !mem::replace(&mut self.said_goodbye, true) {
            outgoing.push(ClientMessage::Goodbye);
        }
    }

    #[inline]
    fn send(&mut self, id: RequestId, now: Instant, outgoing: &mut Vec<ClientMessage>) {
        let Some(OpenCall { stage: Stage::Asking(op), options, sent, opened, .. }) =
            self.open.get_mut(id)
        else {
            return;
        };
        if let Some(welcome) = &self.welcome
            && let Err(too_large) = welcome.check_sizes(op)
        {
            return self.fail(id, &too_large.into());
        }
        if !self.server_knows.can_carry_out(op, options) {
            return self
                .fail(id, &Error::protocol("it is too old for this call; upgrade the server"));
        }
        *sent = if *sent == Sent::Never { Sent::Once } else { Sent::Again };
        if op.is_large() {
            outgoing.push(ClientMessage::Expect(id));
        }
        // An older server gets the call without its hints.
        let is_known = |option: &CallOption| self.server_knows.includes(option.feature());
        match options.iter().any(is_known) {
            false => push_with(outgoing, || ClientMessage::Call(id, op.clone())),
            true => {
                let known = options.iter().copied().filter(is_known).collect();
                outgoing.push(ClientMessage::CallWith(id, known, Box::new(op.clone())))
            }
        }
        let waited = |opened| now.saturating_duration_since(opened);
        match (*opened, outgoing.last_mut()) {
            (Some(opened), Some(ClientMessage::Call(_, op))) => shorten_timeout(op, waited(opened)),
            (Some(opened), Some(ClientMessage::CallWith(_, _, op))) => {
                shorten_timeout(op, waited(opened))
            }
            _ => *opened = Some(now),
        }
    }

    /// Leaves any other message in its place.
    #[inline]
    pub fn receive_from(&mut self, message: &mut ServerMessage) {
        match message {
            ServerMessage::Reply(id, reply) => self.answer(*id, reply),
            other => self.receive(mem::replace(other, ServerMessage::Farewell)),
        }
    }

    fn receive(&mut self, message: ServerMessage) {
        match message {
            ServerMessage::Welcome(welcome) => self.start_connection(welcome),
            ServerMessage::Reply(id, mut reply) => self.answer(id, &mut reply),
            ServerMessage::Offer(id) => {
                if self.open.get(id).is_some_and(OpenCall::is_unanswered) {
                    self.notify_now(ClientMessage::Claim(id));
                }
            }
            ServerMessage::Recall(id) => {
                let cause = space_core::TransactionError::cannot_join("it is committing");
                self.withdraw(id, cause.into());
            }
            ServerMessage::Abandoned(id) => drop(self.abandoned.remove(&id)),
            ServerMessage::Farewell => {
                self.has_farewell = true;
                self.end();
            }
            ServerMessage::Knows(features) => self.server_knows = features,
            ServerMessage::Census(census) => {
                for leases in self.kept_alive.in_batches() {
                    // After a close, nothing is kept alive any more.
                    _ = self.open(Op::Attest { census, leases }, Vec::new(), None);
                }
            }
            ServerMessage::HasNamedTokens => self.has_named_tokens = true,
            ServerMessage::Partitions(map, own) => {
                // Its users know a map by its address, and keep their sessions if only members have changed.
                if !matches!(&self.spread, Spread::Partition(known, index) if *index == own && known.agrees_with(&map))
                {
                    self.spread = Spread::Partition(Arc::clone(&map), own);
                }
                self.latest_map = Some(map);
            }
            ServerMessage::Members(addresses) => self.members = addresses,
        }
    }

    /// Any notice may have been lost with the last connection, so all are worked out anew.
    fn start_connection(&mut self, welcome: Welcome) {
        if self.welcome.replace(welcome).is_some_and(|last| last.epoch != welcome.epoch) {
            self.reserve.clear();
            self.declared.clear();
        }
        self.said_goodbye = false;
        self.notices = self.abandoned.keys().copied().map(ClientMessage::Abandon).collect();
        let mut open: Vec<_> = self.select(|_| true);
        open.sort_unstable();
        let mut settled_from = 0;
        for RequestId(id) in open.iter().copied().chain([RequestId(self.next_id)]) {
            if settled_from < id {
                self.notices
                    .push(ClientMessage::Acknowledge(RequestId(settled_from), RequestId(id - 1)));
            }
            settled_from = id + 1;
        }
        self.urgent = !self.notices.is_empty();
        (self.resend, self.first_new) = (open, self.next_id);
    }

    #[inline]
    fn answer(&mut self, id: RequestId, reply: &mut Reply) {
        let stage = || Stage::Answered(mem::replace(reply, Reply::Done));
        self.finish_if(OpenCall::is_on_its_way, id, stage);
    }

    fn finish(&mut self, id: RequestId, stage: Stage) {
        self.finish_if(|_| true, id, || stage);
    }

    #[inline]
    fn finish_if(
        &mut self,
        is_due: impl Fn(&OpenCall) -> bool,
        id: RequestId,
        stage: impl FnOnce() -> Stage,
    ) {
        let Some(call) = self.open.get_mut(id).filter(|call| is_due(call)) else { return };
        let was_reserving = matches!(call.stage, Stage::Asking(Op::Reserve { .. }));
        call.stage = stage();
        if was_reserving {
            let first = match call.stage {
                Stage::Answered(Reply::Reserved(first)) if self.phase == Phase::Open => Some(first),
                _ => None,
            };
            self.reserve.refill(first, reserved_ids(&call.options));
        }
        match mem::replace(&mut call.caller, Caller::Woken) {
            Caller::Waiting(waker) => {
                self.wakers.push(waker);
                self.woken += 1;
            }
            Caller::Woken => {}
            Caller::Nobody => {
                self.open.remove(id);
                self.acknowledge(id);
            }
        }
    }

    /// Ends a call with `error`, and tells the server to undo what it can.
    fn withdraw(&mut self, id: RequestId, error: Error) {
        if let Some(call) = self.open.get(id).filter(|call| call.is_known_to_server()) {
            self.tell_abandoned(id, call.server_holds);
        }
        self.finish(id, Stage::Failed(error));
    }

    /// Ends an unanswered call with `cause`, unless its outcome is in doubt.
    fn fail(&mut self, id: RequestId, cause: &Error) {
        self.has_lost_an_abort |= self.open.get(id).is_some_and(OpenCall::is_unanswered_abort);
        let in_doubt = self.open.get(id).is_some_and(OpenCall::may_have_taken_effect);
        self.withdraw(id, if in_doubt { Error::OutcomeUnknown } else { cause.clone() });
    }

    fn select(&self, wanted: impl Fn(&OpenCall) -> bool) -> Vec<RequestId> {
        self.open.iter().filter(|(_, call)| wanted(call)).map(|(id, _)| id).collect()
    }

    /// Starts the clock of calls that no connection has taken yet.
    pub fn stamp_unsent(&mut self) {
        let now = Instant::now();
        for id in (self.first_new..self.next_id).rev() {
            match self.open.get_mut(RequestId(id)) {
                Some(OpenCall { opened: Some(_), .. }) => break,
                Some(call) => call.opened = Some(now),
                None => {}
            }
        }
    }

    pub fn tick(&mut self, ping_ticks: u32) -> bool {
        self.stamp_unsent();
        self.strays.check(|id| self.open.get(id).filter(|call| call.is_unanswered())?.opened);
        let busy = !self.open.is_empty() || !self.abandoned.is_empty() || self.is_probing;
        self.quiet_ticks = self.quiet_ticks.saturating_add(1);
        // While closing, QUIC's acknowledgement of a ping or a renewal would look like progress.
        self.renews_while_closing = self.phase == Phase::Closing
            && !self.open.iter().any(|(_, call)| call.is_overdue_renewal());
        if busy
            && self.quiet_ticks >= ping_ticks
            && self.notices.is_empty()
            && self.phase == Phase::Open
        {
            self.notices.push(ClientMessage::Ping);
        }
        self.urgent |= !self.notices.is_empty();
        busy
    }
}

/// A reply, and when its call was first sent.
pub(crate) type Answer = (Reply, Instant);
