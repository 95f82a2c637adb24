//! Drives an engine as clients would, and spells operations briefly.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub use space_core::condition::*;
pub use space_core::ids::*;
pub use space_core::wire::*;
pub use space_core::{
    AbortCause, DeadLetter, Entry, RawEntry, RawEntryBuilder, RawTemplate, Removal, SpaceId,
    Template, TransactionError, TransactionId, TransactionState, Verdict, Vote,
};

pub use crate::Limits;
pub use crate::engine::clients::{ConnectRequest, Rejection};
pub use crate::engine::cost::{Budget, Pace};
pub use crate::engine::ids::{CallKey, ClientKey};
pub use crate::engine::persistence::{Format, Run, Stored, Urgency};
pub use crate::engine::time::Time;
pub use crate::engine::{Engine, Note};
pub use Is::*;

pub const SLICE: usize = 1024;
pub const START: Time = Time(1 << 60);
pub const RUN: Run = Run { space: SpaceId(1), epoch: Epoch(1), relaxed: false };

/// Where a call stands. An entry is shown by its `id` field.
#[derive(Debug, PartialEq)]
pub enum Is {
    Waiting,
    Got(u64),
    GotAll(Vec<u64>),
    Nothing,
    Done,
    Counted(u64),
    Failed(Failure),
}

impl Is {
    pub fn is_cannot_join(&self) -> bool {
        matches!(self, Failed(Failure::Transaction(TransactionError::CannotJoin { .. })))
    }
}

pub fn cannot_commit(cause: AbortCause) -> Is {
    Failed(TransactionError::cannot_commit(cause).into())
}

pub fn limit(name: &str, maximum: usize) -> Is {
    Failed(Failure::limit(name, maximum))
}

pub fn ms(millis: u64) -> Span {
    Duration::from_millis(millis).into()
}

/// A dead letter is known by its job's id plus this.
pub const DEAD: u64 = 1000;

pub fn id_of(entry: &RawEntry) -> u64 {
    entry.get("id").unwrap_or_else(|_| DEAD + id_of(&DeadLetter::from_raw(entry).unwrap().entry))
}

/// An event that only says that an entry can be taken is known by the entry's id plus this, and
/// that of a removal by a multiple.
pub const TAKEABLE: u64 = 10_000;

pub fn event_id((entry, change): &(RawEntry, Change)) -> u64 {
    let kind = match change {
        Change::Visible => 0,
        Change::Takeable => 1,
        Change::Removed(removal) => 2 + *removal as u64,
    };
    id_of(entry) + kind * TAKEABLE
}

pub fn job(id: u64) -> RawEntry {
    RawEntry::builder("Job").tag("Work").field("id", &id).build().unwrap()
}

/// A job with more fields, which are called `f0`, `f1` and so on.
pub fn wide(id: u64, values: impl IntoIterator<Item = u64>) -> RawEntry {
    let field = |entry: RawEntryBuilder, (number, value): (usize, u64)| {
        entry.field(&format!("f{number}"), &value)
    };
    values
        .into_iter()
        .enumerate()
        .fold(RawEntry::builder("Job").field("id", &id), field)
        .build()
        .unwrap()
}

pub fn jobs() -> RawTemplate {
    RawTemplate::of_type("Job")
}

pub fn only(id: u64) -> RawTemplate {
    jobs().field("id", &id)
}

pub fn write(entry: RawEntry) -> Op {
    Op::Write { entry, lease: Span::FOREVER, under: None }
}

/// A lookup that does not wait.
pub fn lookup(action: Action, template: impl Template) -> Op {
    Op::Lookup {
        template: template.__encode().unwrap(),
        action,
        if_exists: false,
        timeout: Span::ZERO,
        under: None,
    }
}

pub fn read(template: impl Template) -> Op {
    lookup(Action::Read, template)
}

pub fn take(template: impl Template) -> Op {
    lookup(Action::Take, template)
}

pub fn update(template: impl Template, entry: RawEntry) -> Op {
    Op::Update {
        template: template.__encode().unwrap(),
        entry,
        lease: Span::FOREVER,
        timeout: Span::FOREVER,
        under: None,
    }
}

pub fn write_unless(unless: Unless, template: impl Template, entry: RawEntry) -> Op {
    Op::WriteUnless {
        template: template.__encode().unwrap(),
        unless,
        entry,
        lease: Span::FOREVER,
        under: None,
    }
}

/// A lookup with several templates that does not wait.
pub fn lookup_any(action: Action, templates: impl IntoIterator<Item = impl Template>) -> Op {
    Op::LookupAny {
        templates: encode_all(templates),
        action,
        if_exists: false,
        timeout: Span::ZERO,
        under: None,
    }
}

pub fn count(template: impl Template) -> Op {
    Op::Count { template: template.__encode().unwrap(), under: None }
}

pub fn notify(template: impl Template) -> Op {
    register(Interest::Writes, [template])
}

fn encode_all(templates: impl IntoIterator<Item = impl Template>) -> Vec<EncodedTemplate> {
    templates.into_iter().map(|template| template.__encode().unwrap()).collect()
}

pub fn register(interest: Interest, templates: impl IntoIterator<Item = impl Template>) -> Op {
    Op::Register { templates: encode_all(templates), interest, lease: Span::FOREVER, under: None }
}

pub fn write_all(entries: impl IntoIterator<Item = RawEntry>, lease: Span, delay: Span) -> Op {
    Op::WriteAll {
        writes: entries.into_iter().map(|entry| Writing { entry, lease, delay }).collect(),
        under: None,
    }
}

pub fn take_many(templates: impl IntoIterator<Item = impl Template>, max: usize) -> Op {
    Op::TakeMany { templates: encode_all(templates), max, timeout: Span::ZERO, under: None }
}

pub fn remove(template: impl Template) -> Op {
    Op::Remove { template: template.__encode().unwrap(), before: None, under: None }
}

pub fn begin() -> Op {
    Op::Begin { lease: Span::FOREVER, under: None }
}

pub fn commit(transaction: &TransactionId) -> Op {
    Op::Commit { transaction: transaction.clone(), wait: None }
}

pub fn abort(transaction: &TransactionId) -> Op {
    Op::Abort { transaction: transaction.clone(), wait: None }
}

pub fn renew(lease: LeaseId, duration: Span) -> Op {
    Op::Renew { leases: vec![lease], duration }
}

/// Both ways for a transaction to end.
pub const ENDINGS: [fn(&TransactionId) -> Op; 2] = [commit, abort];

pub trait Options: Sized {
    fn op(&mut self) -> &mut Op;

    fn within(mut self, transaction: &TransactionId) -> Self {
        let (Op::Write { under, .. }
        | Op::Lookup { under, .. }
        | Op::Update { under, .. }
        | Op::WriteUnless { under, .. }
        | Op::LookupAny { under, .. }
        | Op::Count { under, .. }
        | Op::Register { under, .. }
        | Op::WriteAll { under, .. }
        | Op::TakeMany { under, .. }
        | Op::NextPage { under, .. }
        | Op::Remove { under, .. }
        | Op::Blame { under, .. }
        | Op::Begin { under, .. }) = self.op()
        else {
            panic!("it takes no transaction")
        };
        *under = Some(transaction.clone());
        self
    }

    fn lease(mut self, span: Span) -> Self {
        let (Op::Write { lease, .. }
        | Op::Update { lease, .. }
        | Op::WriteUnless { lease, .. }
        | Op::Register { lease, .. }
        | Op::Begin { lease, .. }) = self.op()
        else {
            panic!("it takes no lease")
        };
        *lease = span;
        self
    }

    fn timeout(mut self, span: Span) -> Self {
        let (Op::Lookup { timeout, .. }
        | Op::Update { timeout, .. }
        | Op::LookupAny { timeout, .. }
        | Op::TakeMany { timeout, .. }) = self.op()
        else {
            panic!("it does not wait")
        };
        *timeout = span;
        self
    }

    fn blocking(self) -> Self {
        self.timeout(Span::FOREVER)
    }

    /// With a timeout that never ends.
    fn if_exists(mut self) -> Self {
        let (Op::Lookup { if_exists, .. } | Op::LookupAny { if_exists, .. }) = self.op() else {
            panic!("it is no lookup")
        };
        *if_exists = true;
        self.blocking()
    }
}

impl Options for Op {
    fn op(&mut self) -> &mut Op {
        self
    }
}

/// A listener's place in its events.
pub struct Listener {
    pub lease: LeaseId,
    pub from: u64,
}

/// One thing that the engine has done.
#[derive(Debug)]
pub enum Traced {
    Reply(CallKey),
    Offer(CallKey),
    Note(Note),
}

pub struct Rig {
    pub engine: Engine,
    pub now: Time,
    /// A client in the same process, whose calls are acknowledged as soon as they are answered.
    pub me: ClientKey,
    pub replies: BTreeMap<CallKey, Reply>,
    /// All messages but replies and welcomes.
    pub notices: Vec<(ClientKey, ServerMessage)>,
    /// All that the engine does, in order, if it is set.
    pub trace: Option<VecDeque<Traced>>,
    /// The most work that one input has caused.
    pub longest_step: usize,
    next_id: u64,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(set: impl FnOnce(&mut Limits)) -> Self {
        let mut limits = Limits::default();
        set(&mut limits);
        let now = START;
        Self::around(Engine::recover(Stored::default(), RUN, limits, now), now)
    }

    pub fn around(mut engine: Engine, now: Time) -> Self {
        let me = engine
            .handle_connect(now, ConnectRequest { retry_window: None, ..arrival(0) })
            .unwrap();
        Self {
            engine,
            now,
            me,
            replies: BTreeMap::new(),
            notices: Vec::new(),
            trace: None,
            longest_step: 0,
            next_id: 0,
        }
    }

    /// Goes on with another engine. Request ids go on rising, as a client's would.
    pub fn restart(&mut self, engine: Engine, now: Time) {
        *self = Self { next_id: self.next_id, ..Self::around(engine, now) };
    }

    /// One whose steps are so small that a few hundred entries are many.
    pub fn slow(set: impl FnOnce(&mut Limits)) -> Self {
        let mut rig = Self::with(set);
        rig.engine.set_pace(Pace { slice: 16, step: 256, call: 2048 });
        rig.engine.allow_format(Format::NEWEST);
        rig
    }

    /// Makes calls that must succeed, each after at most background work.
    pub fn finish_all(&mut self, ops: impl IntoIterator<Item = Op>) {
        ops.into_iter()
            .for_each(|op| assert!(!matches!(self.finish(op), Reply::Failed(_) | Reply::Nothing)));
    }

    pub fn answer(&mut self, op: Op) -> Is {
        let key = self.start(op);
        self.pass(Span::ZERO);
        self.poll(key)
    }

    pub fn holding(ids: impl IntoIterator<Item = u64>) -> Self {
        let mut rig = Self::new();
        for id in ids {
            rig.grant(write(job(id)));
        }
        rig
    }

    pub fn connect(&mut self, arrival: ConnectRequest) -> Result<ClientKey, Rejection> {
        let key = self.step(|engine, now| engine.handle_connect(now, arrival));
        self.collect();
        key
    }

    /// A client across the network, which acknowledges only when told to.
    pub fn remote(&mut self, number: u8) -> ClientKey {
        self.connect(arrival(number)).unwrap()
    }

    pub fn disconnect(&mut self, client: ClientKey) {
        self.step(|engine, now| engine.handle_disconnect(now, client));
        self.collect();
    }

    pub fn send(&mut self, client: ClientKey, message: ClientMessage) {
        self.send_all(client, [message].into());
    }

    fn send_all(&mut self, client: ClientKey, mut messages: VecDeque<ClientMessage>) {
        while !messages.is_empty() {
            self.step(|engine, now| _ = engine.handle_messages(now, client, &mut messages));
        }
        self.collect();
    }

    /// Gives the engine one input, and notes how much work that was.
    pub fn step<T>(&mut self, input: impl FnOnce(&mut Engine, Time) -> T) -> T {
        let work = Budget::new(0);
        let result = input(&mut self.engine, self.now);
        self.longest_step = self.longest_step.max(work.spent());
        result
    }

    fn collect(&mut self) {
        let (notes, output) =
            (self.engine.poll_notes(), self.engine.poll_output().collect::<Vec<_>>());
        if let Some(trace) = &mut self.trace {
            let calls =
                output.iter().enumerate().filter_map(|(position, &(client, ref message))| {
                    match *message {
                        ServerMessage::Reply(request, _) => {
                            Some((position, Traced::Reply(CallKey { client, request })))
                        }
                        ServerMessage::Offer(request) => {
                            Some((position, Traced::Offer(CallKey { client, request })))
                        }
                        _ => None,
                    }
                });
            let mut all: Vec<_> = notes
                .into_iter()
                .map(|(position, note)| (position, Traced::Note(note)))
                .chain(calls)
                .collect();
            all.sort_by_key(|(position, _)| *position);
            trace.extend(all.into_iter().map(|(_, traced)| traced));
        }
        for (client, message) in output {
            match message {
                ServerMessage::Reply(request, reply) => {
                    let key = CallKey { client, request };
                    assert!(self.replies.insert(key, reply).is_none(), "a call was answered twice");
                    if client == self.me {
                        self.acknowledge(key);
                    }
                }
                ServerMessage::Welcome(_) => {}
                notice => self.notices.push((client, notice)),
            }
        }
    }

    pub fn acknowledge(&mut self, key: CallKey) {
        self.send(key.client, ClientMessage::Acknowledge(key.request, key.request));
    }

    pub fn abandon(&mut self, key: CallKey) {
        self.send(key.client, ClientMessage::Abandon(key.request));
    }

    pub fn resend(&mut self, key: CallKey, op: Op) {
        if op.is_large() {
            self.send(key.client, ClientMessage::Expect(key.request));
        }
        self.send(key.client, ClientMessage::Call(key.request, op));
    }

    pub fn start_as(&mut self, client: ClientKey, op: Op) -> CallKey {
        self.next_id += 1;
        let key = CallKey { client, request: RequestId(self.next_id) };
        self.resend(key, op);
        key
    }

    pub fn start_with(&mut self, client: ClientKey, op: Op, options: &[CallOption]) -> CallKey {
        if options.is_empty() {
            return self.start_as(client, op);
        }
        self.next_id += 1;
        let request = RequestId(self.next_id);
        self.send(client, ClientMessage::CallWith(request, options.into(), op.into()));
        CallKey { client, request }
    }

    pub fn call_with(&mut self, op: Op, options: &[CallOption]) -> Is {
        let key = self.start_with(self.me, op, options);
        self.poll(key)
    }

    /// Makes the calls as one batch.
    pub fn call_all(&mut self, ops: impl IntoIterator<Item = Op>) -> Vec<Is> {
        let (client, first) = (self.me, self.next_id + 1);
        let batch: VecDeque<_> = ops
            .into_iter()
            .zip(first..)
            .map(|(op, id)| ClientMessage::Call(RequestId(id), op))
            .collect();
        self.next_id += batch.len() as u64;
        self.send_all(client, batch);
        (first..=self.next_id)
            .map(|id| self.poll(CallKey { client, request: RequestId(id) }))
            .collect()
    }

    pub fn start(&mut self, op: Op) -> CallKey {
        self.start_as(self.me, op)
    }

    /// Starts a call that must have to wait.
    #[track_caller]
    pub fn block(&mut self, op: Op) -> CallKey {
        let key = self.start(op);
        assert_eq!(self.poll(key), Waiting);
        key
    }

    pub fn poll(&mut self, key: CallKey) -> Is {
        match self.replies.remove(&key) {
            None => Waiting,
            Some(Reply::Entry(entry) | Reply::Updated(entry, _)) => Got(id_of(&entry)),
            Some(Reply::Nothing) => Nothing,
            Some(Reply::Entries(entries) | Reply::Page(entries, _)) => {
                GotAll(entries.iter().map(id_of).collect())
            }
            Some(Reply::Count(count) | Reply::Removed(count, _)) => Counted(count),
            Some(Reply::Failed(failure)) => Failed(failure),
            Some(Reply::Renewed(grants)) if grants == [None] => Failed(Failure::UnknownLease),
            Some(_) => Done,
        }
    }

    pub fn call_as(&mut self, client: ClientKey, op: Op) -> Is {
        let key = self.start_as(client, op);
        self.poll(key)
    }

    pub fn call(&mut self, op: Op) -> Is {
        self.call_as(self.me, op)
    }

    /// Makes a call that must succeed at once.
    #[track_caller]
    pub fn ok(&mut self, op: Op) -> Reply {
        let key = self.start(op);
        match self.replies.remove(&key) {
            failed @ (None | Some(Reply::Failed(_) | Reply::Nothing)) => {
                panic!("the call gave {failed:?}")
            }
            Some(reply) => reply,
        }
    }

    /// Makes a call that waits at most for background work.
    #[track_caller]
    pub fn finish(&mut self, op: Op) -> Reply {
        let key = self.start(op);
        while !self.replies.contains_key(&key) {
            assert!(self.engine.poll_timeout() <= self.now, "the call waits for nothing");
            self.tick();
        }
        self.replies.remove(&key).unwrap()
    }

    #[track_caller]
    pub fn grant(&mut self, op: Op) -> Grant {
        match self.ok(op) {
            Reply::Written(grant) | Reply::Registered(grant) | Reply::Updated(_, grant) => grant,
            other => panic!("{other:?} grants no lease"),
        }
    }

    #[track_caller]
    pub fn begun(&mut self, op: Op) -> TransactionId {
        let Reply::Begun(id, _) = self.ok(op) else { panic!("no transaction began") };
        id
    }

    pub fn begin(&mut self) -> TransactionId {
        self.begun(begin())
    }

    pub fn child(&mut self, parent: &TransactionId) -> TransactionId {
        self.begun(begin().within(parent))
    }

    pub fn state(&mut self, transaction: &TransactionId) -> TransactionState {
        let Reply::State(state) = self.ok(Op::State { transaction: transaction.clone() }) else {
            panic!("no state")
        };
        state
    }

    pub fn listen(&mut self, op: Op) -> Listener {
        Listener { lease: self.grant(op).id, from: 1 }
    }

    /// The ids in the events since the last call, or `None` if the registration is gone.
    pub fn heard(&mut self, listener: &mut Listener) -> Option<Vec<u64>> {
        let key = self.start(Op::NextEvents { registration: listener.lease, from: listener.from });
        match self.replies.remove(&key) {
            Some(Reply::Events(first, entries)) => {
                assert_eq!(first, listener.from, "events were missed");
                listener.from += entries.len() as u64;
                Some(entries.iter().map(event_id).collect())
            }
            Some(other) => {
                assert_eq!(other, Reply::Failed(Failure::UnknownLease));
                None
            }
            None => {
                self.abandon(key);
                Some(Vec::new())
            }
        }
    }

    /// Takes all that an outsider can, and gives the ids in order.
    pub fn drain(&mut self) -> Vec<u64> {
        std::iter::from_fn(|| match self.call(take(RawTemplate::any()).timeout(Span::ZERO)) {
            Got(id) => Some(id),
            other => {
                assert_eq!(other, Nothing);
                None
            }
        })
        .collect()
    }

    /// Lets time pass, and gives the engine each timeout that it asks for.
    pub fn pass(&mut self, span: Span) {
        let end = self.now.after(span);
        while self.engine.poll_timeout() <= end {
            self.now = self.now.max(self.engine.poll_timeout());
            self.tick();
        }
        self.now = end;
    }

    pub fn tick(&mut self) {
        self.step(Engine::handle_timeout);
        self.collect();
    }
}

pub fn arrival(number: u8) -> ConnectRequest {
    ConnectRequest {
        id: ClientId([number; 16]),
        access: Access::Full,
        resume: false,
        retry_window: Some(ms(30_000)),
    }
}

pub fn resumption(number: u8) -> ConnectRequest {
    ConnectRequest { resume: true, ..arrival(number) }
}
