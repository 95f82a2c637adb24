//! Runs seeded random histories on the engine and on the model, and compares every reply and event.
//!
//! `SPACE_HISTORIES` sets how many, and `SPACE_SEED` the first one's seed.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::commands::{
    Answer, BACKOFF, Command, Field, Goal, Id, Item, MAX_ATTEMPTS, NEVER, New, Of, Pattern, Purpose,
};
use super::model::Model;
use super::rig::*;
use crate::seeds::for_each_seed;

pub const STEPS: usize = 80;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> Option<T> {
    rng.choice(choices).copied()
}

/// In nanoseconds, so that deadlines often coincide and no history lasts until a deadlock is broken.
fn span(rng: &mut Rng) -> u64 {
    match rng.u8(..20) {
        0 => 0,
        1..7 => rng.u64(1..30),
        _ => NEVER,
    }
}

fn item(rng: &mut Rng, id: Id) -> Item {
    Item { id, kind: rng.u8(..3), colour: rng.u8(..2), size: rng.bool().then(|| rng.u8(..2)) }
}

fn pattern(rng: &mut Rng) -> Pattern {
    let of = [Of::Anything, Of::Kind(rng.u8(..3)), Of::Trait(rng.u8(..2))][rng.usize(..3)];
    let colour = (rng.u8(..3) == 0).then(|| rng.u8(..2));
    let size = (rng.u8(..4) == 0).then(|| rng.bool().then(|| rng.u8(..2)));
    let ids = (rng.u8(..4) == 0).then(|| (rng.usize(..STEPS / 3), rng.usize(..4 * STEPS)));
    Pattern {
        of,
        colour,
        size,
        ids,
        least_size: (size.is_none() && rng.u8(..6) == 0).then(|| rng.u8(..2)),
        with_delayed: false,
        order: None,
        group: None,
    }
}

/// Gives some lookups an order, or groups if they may have those.
fn arranged(rng: &mut Rng, patterns: [Pattern; 2], may_group: bool) -> [Pattern; 2] {
    let order = (rng.u8(..4) == 0).then(|| ([Field::Id, Field::Size][rng.usize(..2)], rng.bool()));
    let group =
        (may_group && rng.u8(..3) == 0).then(|| [Field::Colour, Field::Size][rng.usize(..2)]);
    patterns.map(|pattern| Pattern {
        order,
        group,
        of: group.map_or(pattern.of, |_| patterns[0].of),
        ..pattern
    })
}

/// One that the item fits, mostly as closely as a key does.
fn pattern_for(rng: &mut Rng, item: Item) -> Pattern {
    let key = Pattern {
        of: Of::Kind(item.kind),
        colour: Some(item.colour),
        size: Some(item.size),
        ids: None,
        least_size: None,
        with_delayed: false,
        order: None,
        group: None,
    };
    Some(pattern(rng)).filter(|pattern| pattern.fits(&item)).unwrap_or(key)
}

/// A lease, and a delay that is shorter.
fn lease_and_delay(rng: &mut Rng) -> (u64, u64) {
    let delay = if rng.bool() { 0 } else { rng.u64(1..15) };
    (if delay == 0 { span(rng) } else { span(rng).saturating_add(delay + 1) }, delay)
}

fn find(rng: &mut Rng, id: Id, is_in_a_transaction: bool) -> Command {
    let (item, (lease, delay)) = (item(rng, id), lease_and_delay(rng));
    let (new, other) = (New { item, lease, delay }, pattern(rng));
    let goal = match rng.u8(..13) {
        0..3 => Goal::Read,
        3 if is_in_a_transaction => Goal::Exclusive,
        3..6 => Goal::Take,
        6 => Goal::Committed,
        7 => Goal::Dirty,
        8..10 => Goal::Update { new, or_write: rng.bool() },
        _ => Goal::Unless { new, only_waiting: rng.bool() },
    };
    let (patterns, if_exists) = match goal {
        Goal::Update { or_write: false, .. } => ([other; 2], true),
        Goal::Update { .. } | Goal::Unless { .. } => ([pattern_for(rng, item); 2], true),
        _ => ([other, if rng.u8(..4) == 0 { pattern(rng) } else { other }], rng.bool()),
    };
    let is_conditional = matches!(goal, Goal::Unless { .. });
    let with_delayed = is_conditional || if_exists && rng.u8(..3) == 0;
    let patterns = patterns.map(|pattern| Pattern { with_delayed, ..pattern });
    let patterns = match goal {
        Goal::Unless { .. } => patterns,
        Goal::Take | Goal::Update { .. } => arranged(rng, patterns, is_in_a_transaction),
        _ => arranged(rng, patterns, true),
    };
    Command::Find {
        patterns,
        goal,
        if_exists,
        timeout: if is_conditional { NEVER } else { span(rng) },
    }
}

fn entry(item: Item) -> RawEntry {
    let mut entry = RawEntry::builder(format!("Kind{}", item.kind))
        .field("colour", &item.colour)
        .field("id", &item.id);
    for tag in [&["Trait0"][..], &["Trait0", "Trait1"], &["Trait1"]][usize::from(item.kind)] {
        entry = entry.tag(tag);
    }
    item.size.into_iter().fold(entry, |entry, size| entry.field("size", &size)).build().unwrap()
}

fn template(pattern: Pattern) -> RawTemplate {
    let template = match pattern.of {
        Of::Anything => RawTemplate::any(),
        Of::Kind(kind) => RawTemplate::of_type(&format!("Kind{kind}")),
        Of::Trait(number) => RawTemplate::tagged(&format!("Trait{number}")),
    };
    let template = pattern
        .colour
        .into_iter()
        .fold(template, |template, colour| template.field("colour", &colour));
    let template = pattern
        .ids
        .into_iter()
        .fold(template, |template, (first, last)| template.range("id", first..=last));
    let template = pattern
        .least_size
        .into_iter()
        .fold(template, |template, least| template.range("size", least..));
    let template = match pattern.order {
        Some((field, true)) => template.highest(field.name()),
        Some((field, false)) => template.lowest(field.name()),
        None => template,
    };
    let template =
        pattern.group.into_iter().fold(template, |template, field| template.grouped(field.name()));
    pattern.size.into_iter().fold(template, |template, size| template.field("size", &size))
}

/// The model leaves the order of removals open.
pub fn comparable(purpose: Purpose, events: &[Id]) -> Vec<Id> {
    let mut events = events.to_vec();
    if purpose == Purpose::Removals {
        events.sort_unstable();
    }
    events
}

pub struct History {
    pub rng: Rng,
    pub rig: Rig,
    pub model: Model,
    /// A client that is always served directly, but acknowledges only when the history says so.
    pub client: ClientKey,
    pub calls: BTreeMap<Id, CallKey>,
    pub leases: BTreeMap<Id, LeaseId>,
    pub transactions: BTreeMap<Id, TransactionId>,
    /// Each registration's open pull, and what it has heard. No pull means that it has ended.
    pub listeners: BTreeMap<Id, (Option<CallKey>, Vec<Id>)>,
    pub log: Vec<String>,
}

impl History {
    pub fn new(seed: u64, mut rig: Rig) -> Self {
        let client = rig.remote(1);
        let mut model = Model::default();
        model.now = rig.now.0;
        let (calls, leases, transactions, listeners) = Default::default();
        Self {
            rng: Rng::with_seed(seed),
            rig,
            model,
            client,
            calls,
            leases,
            transactions,
            listeners,
            log: Vec::new(),
        }
    }

    pub fn step(&mut self, id: Id) {
        if self.rng.u8(..5) == 0 {
            let end = self.model.now + self.rng.u64(1..10);
            while self.model.now < end {
                self.model.now = self.model.next_deadline().min(end);
                self.model.settle();
                self.rig.pass(self.rig.now.until(Time(self.model.now)));
                self.log.push(format!("time {}", self.model.now % 1000));
                self.compare();
            }
        } else if let Some((command, under)) = self.choose(id) {
            self.apply(id, command, under);
        }
    }

    fn apply(&mut self, id: Id, command: Command, under: Option<Id>) {
        self.log.push(format!("{id}: {command:?} under {under:?}"));
        self.model.apply(id, command, under);
        match command {
            Command::Keep(call) => self.rig.acknowledge(self.calls[&call]),
            Command::Drop(call) => self.rig.abandon(self.calls[&call]),
            _ => {
                self.start(self.client, id, command, under);
            }
        }
        self.compare();
        // Jobs whose transaction ends without a word would run apart, which only the interleavings follow.
        if let Some(transaction) = self.transactions.get(&id) {
            let under = Some(transaction.clone());
            self.rig.call(Op::Blame { error: String::new(), is_final: false, under });
        }
    }

    pub fn start(
        &mut self,
        client: ClientKey,
        id: Id,
        command: Command,
        under: Option<Id>,
    ) -> CallKey {
        let op =
            under.iter().fold(self.op(command), |op, under| op.within(&self.transactions[under]));
        let key = self.rig.start_with(client, op, &self.options(command));
        self.calls.insert(id, key);
        key
    }

    pub fn choose(&mut self, id: Id) -> Option<(Command, Option<Id>)> {
        let Self { rng, model, rig, .. } = self;
        let all: Vec<_> = self.transactions.keys().copied().collect();
        let candidates = if rng.u8(..15) == 0 { all } else { model.open_transactions() };
        let transaction = pick(rng, &candidates);
        let under = transaction.filter(|_| rng.u8(..4) > 0);
        let delivered: Vec<_> = model.deliveries.iter().map(|delivery| delivery.call).collect();
        let patterns = [pattern(rng), pattern(rng)];
        let (with_delayed, sight) =
            (rng.u8(..3) == 0, pick(rng, &[Goal::Read, Goal::Read, Goal::Committed, Goal::Dirty])?);
        let widened = patterns.map(|pattern| Pattern { with_delayed, ..pattern });
        let command = match rng.u8(..142) {
            130..139 => find(rng, id, under.is_some()),
            139.. if rig.engine.format() == Format::V1 => return None,
            139.. => Command::Register { patterns, purpose: Purpose::Removals, lease: span(rng) },
            100..106 => {
                let (lease, delay) = lease_and_delay(rng);
                Command::WriteAll { items: [item(rng, id), item(rng, id + STEPS)], lease, delay }
            }
            106..110 => Command::TakeMany {
                patterns: arranged(rng, patterns, under.is_some()),
                max: rng.usize(1..4),
                timeout: 0,
            },
            110..112 => Command::Remove(widened[0]),
            112..115 => {
                let sets = model.registrations.iter().filter(|r| r.purpose == Purpose::Contents);
                Command::Page {
                    set: pick(rng, &sets.map(|r| r.id).collect::<Vec<_>>())?,
                    max: rng.usize(1..5),
                    goal: sight,
                }
            }
            115..118 => {
                let purpose =
                    pick(rng, &[Purpose::Visibility, Purpose::Availability, Purpose::Contents])?;
                let patterns = if purpose == Purpose::Contents { widened } else { patterns };
                Command::Register { patterns, purpose, lease: span(rng) }
            }
            118..126 => {
                let worker = transaction.filter(|id| self.transactions[id].parent().is_none())?;
                // Not of anything, which would take dead letters too.
                let patterns =
                    patterns.map(|pattern| Pattern { of: Of::Trait(rng.u8(..2)), ..pattern });
                let patterns = arranged(rng, patterns, true);
                return Some((
                    Command::Find {
                        patterns,
                        goal: Goal::Work,
                        if_exists: false,
                        timeout: span(rng),
                    },
                    Some(worker),
                ));
            }
            126..130 => return Some((Command::Begin { lease: rng.u64(1..20) }, None)),
            0..17 => Command::Write { item: item(rng, id), lease: span(rng) },
            17..50 => find(rng, id, under.is_some()),
            50..54 => Command::Count(widened[0], sight),
            54..57 => Command::Register { patterns, purpose: Purpose::Writes, lease: span(rng) },
            57..68 => Command::Begin { lease: span(rng) },
            _ => {
                let command = match rng.u8(..32) {
                    0..7 => Command::Commit(transaction?),
                    7..10 => Command::Abort(transaction?),
                    10..24 => Command::Keep(pick(rng, &delivered)?),
                    24..27 => Command::Drop(pick(rng, &delivered)?),
                    27..29 => Command::Drop(pick(rng, &model.waiting_calls())?),
                    _ => {
                        // Renewing an entry that is on its way out waits, which the model leaves out.
                        let leaving = |id: &Id| {
                            model
                                .deliveries
                                .iter()
                                .any(|delivery| delivery.entry == *id && delivery.under.is_none())
                        };
                        let leased: Vec<_> =
                            self.leases.keys().copied().filter(|id| !leaving(id)).collect();
                        Command::Renew {
                            of: pick(rng, &leased)?,
                            lease: if rng.bool() { 0 } else { span(rng) },
                        }
                    }
                };
                return Some((command, None));
            }
        };
        Some((command, under))
    }

    fn options(&self, command: Command) -> Vec<CallOption> {
        let (pattern, goal) = match command {
            Command::Find { patterns, goal, .. } => (patterns[0], goal),
            Command::Count(pattern, goal) => (pattern, goal),
            Command::Remove(pattern) => (pattern, Goal::Take),
            Command::Page { set, goal, .. } => (self.model.patterns_of(set)[0], goal),
            _ => return Vec::new(),
        };
        let is_list = !matches!(command, Command::Find { .. });
        let mut options = match goal {
            Goal::Unless { new, .. } => return vec![CallOption::Delay(Span(new.delay))],
            Goal::Update { new, or_write } => [CallOption::Delay(Span(new.delay))]
                .into_iter()
                .chain(or_write.then_some(CallOption::OrWrite))
                .collect(),
            Goal::Committed if is_list => vec![CallOption::Committed],
            Goal::Dirty if is_list => vec![CallOption::Dirty],
            _ => Vec::new(),
        };
        options.extend(pattern.with_delayed.then_some(CallOption::IncludingDelayed));
        options
    }

    fn op(&self, command: Command) -> Op {
        match command {
            Command::Write { item, lease } => write(entry(item)).lease(Span(lease)),
            Command::Find { patterns, goal, if_exists, timeout } => {
                let [first, second] = patterns.map(template);
                let action = match goal {
                    Goal::Update { new, .. } => {
                        return update(first, entry(new.item))
                            .lease(Span(new.lease))
                            .timeout(Span(timeout));
                    }
                    Goal::Unless { new, only_waiting } => {
                        let unless = if only_waiting { Unless::Waits } else { Unless::Exists };
                        return write_unless(unless, first, entry(new.item)).lease(Span(new.lease));
                    }
                    Goal::Read => Action::Read,
                    Goal::Exclusive => Action::ReadExclusive,
                    Goal::Committed => Action::ReadCommitted,
                    Goal::Dirty => Action::ReadDirty,
                    Goal::Take => Action::Take,
                    Goal::Work => {
                        Action::Work(Retries { max_attempts: MAX_ATTEMPTS, backoff: Span(BACKOFF) })
                    }
                };
                let is_one = first.__encode() == second.__encode();
                let op = if is_one {
                    lookup(action, first)
                } else {
                    lookup_any(action, [first, second])
                };
                if if_exists { op.if_exists() } else { op }.timeout(Span(timeout))
            }
            Command::Count(pattern, _) => count(template(pattern)),
            Command::WriteAll { items, lease, delay } => {
                write_all(items.map(entry), Span(lease), Span(delay))
            }
            Command::TakeMany { patterns, max, timeout } => {
                take_many(patterns.map(template), max).timeout(Span(timeout))
            }
            Command::Remove(pattern) => remove(template(pattern)),
            Command::Page { set, max, .. } => {
                Op::NextPage { set: self.leases[&set], from: Serial::MIN, max, under: None }
            }
            Command::Register { patterns, purpose, lease } => {
                let interest = match purpose {
                    Purpose::Writes => Interest::Writes,
                    Purpose::Visibility => Interest::Visibility,
                    Purpose::Availability => Interest::Availability,
                    Purpose::Contents => Interest::Contents,
                    Purpose::Removals => Interest::Removals,
                };
                register(interest, patterns.map(template)).lease(Span(lease))
            }
            Command::Begin { lease } => begin().lease(Span(lease)),
            Command::Renew { of, lease } => renew(self.leases[&of], Span(lease)),
            Command::Commit(id) => commit(&self.transactions[&id]),
            Command::Abort(id) => abort(&self.transactions[&id]),
            Command::Keep(_) | Command::Drop(_) => unreachable!("these are no calls"),
        }
    }

    fn compare(&mut self) {
        // A waiter with an order or groups may have let an older one go first.
        self.rig.pass(Span::ZERO);
        let answered: Vec<_> = self
            .calls
            .iter()
            .filter_map(|(id, key)| Some((*id, self.rig.replies.remove(key)?)))
            .collect();
        let actual: Vec<_> =
            answered.into_iter().map(|(id, reply)| (id, self.note(id, reply))).collect();
        let mut expected = std::mem::take(&mut self.model.answers);
        expected.sort_unstable();
        if self.model.has_two_outcomes {
            return;
        }
        assert_eq!(
            actual,
            expected,
            "the engine's replies, then the model's, after\n{}",
            self.log.join("\n")
        );
        self.log.extend(actual.iter().map(|answer| format!("    {answer:?}")));

        self.fetch_events();
        for registration in &self.model.registrations {
            let (pull, heard) = &self.listeners[&registration.id];
            let [heard, due] =
                [heard, &registration.heard].map(|events| comparable(registration.purpose, events));
            let (actual, expected) = ((pull.is_some(), &heard), (registration.live, &due));
            // Events of the very instant in which a lease ends may be dropped with it.
            let cut_off = !actual.0
                && !expected.0
                && heard.iter().all(|event| due.contains(event))
                && (due.starts_with(&heard) || registration.purpose == Purpose::Removals)
                && registration.expires <= self.model.now;
            assert!(
                actual == expected || cut_off,
                "listener {}: {actual:?}, not {expected:?}, after\n{}",
                registration.id,
                self.log.join("\n")
            );
        }
    }

    /// Keeps the handles that a reply gives, and puts it in the model's terms.
    pub fn note(&mut self, id: Id, reply: Reply) -> Answer {
        match &reply {
            Reply::Written(grant) | Reply::Updated(_, grant) => {
                self.leases.insert(id, grant.id);
            }
            Reply::AllWritten(grants) => self
                .leases
                .extend([id, id + STEPS].into_iter().zip(grants.iter().map(|grant| grant.id))),
            Reply::Registered(grant) => {
                self.leases.insert(id, grant.id);
                self.listeners.insert(
                    id,
                    (
                        Some(self.rig.start_as(
                            self.client,
                            Op::NextEvents { registration: grant.id, from: 1 },
                        )),
                        vec![],
                    ),
                );
            }
            Reply::Begun(transaction, _) => {
                self.leases.insert(id, transaction.lease());
                self.transactions.insert(id, transaction.clone());
            }
            _ => {}
        }
        match reply {
            Reply::Entry(entry) | Reply::Updated(entry, _) => Answer::Entry(id_of(&entry) as Id),
            Reply::Nothing => Answer::Nothing,
            Reply::Count(count) | Reply::Removed(count, _) => Answer::Count(count as usize),
            Reply::Entries(entries) | Reply::Page(entries, _) => {
                Answer::Entries(entries.iter().map(|entry| id_of(entry) as Id).collect())
            }
            Reply::Failed(Failure::UnknownLease) => Answer::UnknownLease,
            Reply::Renewed(grants) if grants == [None] => Answer::UnknownLease,
            Reply::Failed(Failure::Transaction(TransactionError::CannotJoin { .. })) => {
                Answer::NotActive
            }
            Reply::Failed(Failure::Transaction(TransactionError::CannotCommit { .. })) => {
                Answer::CannotCommit
            }
            Reply::Failed(Failure::Transaction(TransactionError::CannotAbort)) => {
                Answer::CannotAbort
            }
            Reply::Failed(failure) => panic!("call {id} failed with {failure:?}"),
            _ => Answer::Fine,
        }
    }

    pub fn fetch_events(&mut self) {
        for (id, (pull, heard)) in &mut self.listeners {
            while let Some(reply) = pull.and_then(|key| self.rig.replies.remove(&key)) {
                *pull = None;
                if let Reply::Events(first, entries) = reply {
                    assert_eq!(first, heard.len() as u64 + 1);
                    heard.extend(entries.iter().map(|event| event_id(event) as Id));
                    let next = Op::NextEvents {
                        registration: self.leases[id],
                        from: heard.len() as u64 + 1,
                    };
                    *pull = Some(self.rig.start_as(self.client, next));
                }
            }
        }
    }
}

#[test]
fn the_engine_agrees_with_the_model_on_random_histories() {
    for_each_seed("SPACE_HISTORIES", 2000, |seed| {
        // Few indexes mean that filters are often built, over locked entries too.
        let mut history =
            History::new(seed, Rig::with(|limits| limits.indexes = [6, 100][seed as usize % 2]));
        history.rig.engine.allow_format(Format::NEWEST);
        for id in 0..STEPS {
            history.step(id);
            // The interleavings allow both, and go on from there.
            if history.model.has_two_outcomes {
                break;
            }
        }

        check_that_nothing_is_left(&mut history.rig, [history.client]);
    });
}

pub fn check_that_nothing_is_left(rig: &mut Rig, clients: impl IntoIterator<Item = ClientKey>) {
    rig.engine.set_pace(Pace::default());
    clients.into_iter().for_each(|client| rig.send(client, ClientMessage::Goodbye));
    rig.pass(ms(300));
    rig.drain();
    assert_eq!(
        rig.engine.stats(),
        crate::Stats { clients: 1, ..Default::default() },
        "something was left behind"
    );
    assert!(!rig.engine.has_templates());
    assert_eq!(rig.engine.work_bytes(), 0);
}
