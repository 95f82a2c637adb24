//! Random histories of several clients on an engine whose steps are tiny, so that commands keep
//! coming while earlier ones are still being worked off. The model checks each answer when it comes.
//!
//! `SPACE_INTERLEAVINGS` sets how many, and `SPACE_SEED` the first one's seed.

use std::collections::BTreeMap;

use super::commands::{Command, Id, NEVER, Purpose};
use super::histories::{History, STEPS, check_that_nothing_is_left, comparable};
use super::model::{Lagging, Model};
use super::rig::*;
use crate::engine::ending::Ending;
use crate::engine::persistence::{Effect, Format, SnapshotCursor};
use crate::seeds::for_each_seed;

/// No backlog of a history needs this many steps.
const PATIENCE: usize = 5000;

/// The journal, and a snapshot that is taken beside it a slice at a time.
#[derive(Default)]
struct Journal {
    stored: Stored,
    snapshot: Option<(Stored, SnapshotCursor, Vec<Effect>)>,
}

struct Interleaving {
    history: History,
    lagging: Lagging,
    clients: [ClientKey; 3],
    ids: BTreeMap<CallKey, Id>,
    unclaimed: Vec<CallKey>,
    /// Calls that have been told of a deadlock, whose victim is about to end.
    deadlocked: Vec<Id>,
    next_reserved: LeaseId,
    journal: Journal,
}

impl Interleaving {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let mut rig = Rig::with(|limits| limits.indexes = [6, 8, 100][rng.usize(..3)]);
        let [slice, step, call] = [rng.usize(1..4), 1 << rng.u32(..9), 1 << rng.u32(..12)];
        rig.engine.set_pace(Pace { slice, step, call });
        rig.engine.allow_format(if rng.u8(..4) == 0 { Format::V1 } else { Format::V2 });
        let (others, mut history) =
            ([2, 3].map(|number| rig.remote(number)), History::new(seed, rig));
        let reservation = history.rig.start_as(others[0], Op::Reserve { lease: Span::FOREVER });
        let Some(Reply::Reserved(Grant { id: next_reserved, .. })) =
            history.rig.replies.remove(&reservation)
        else {
            panic!("no ids")
        };
        history.rig.trace = Some(Default::default());
        let (lagging, ids, unclaimed, deadlocked, journal) = Default::default();
        Self {
            clients: [history.client, others[0], others[1]],
            history,
            lagging,
            ids,
            unclaimed,
            deadlocked,
            next_reserved,
            journal,
        }
    }

    fn step(&mut self, id: Id) {
        match self.history.rng.u8(..100) {
            0..8 => self.rest(),
            8..20 => (0..self.history.rng.u8(..6)).for_each(|_| self.tick()),
            20..32 => self.pass_briefly(),
            // Clients are then quiet, and so are offered entries first.
            32..35 => self.pass(ms(60)),
            35..45 => self.claim_offers(),
            45 => self.wait_out_deadlocks(id),
            _ => {}
        }
        if let Some((command, under)) = self.history.choose(id) {
            self.apply(id, command, under);
        }
        self.check_journal();
    }

    fn apply(&mut self, id: Id, mut command: Command, under: Option<Id>) {
        let Self { history, lagging, clients, .. } = self;
        let mut client = clients[history.rng.usize(..3)];
        match &mut command {
            // The engine may end a registration late, which only brings more events.
            Command::Register { lease, .. } => (client, *lease) = (history.client, NEVER),
            Command::Renew { of, lease } if history.listeners.contains_key(of) => *lease = 0,
            Command::Page { .. } => client = history.client,
            Command::TakeMany { timeout, .. } => *timeout = [0, 9, NEVER][history.rng.usize(..3)],
            _ => {}
        }
        history.log.push(format!("{id}: {command:?} under {under:?}"));
        lagging.begin(&mut history.model, id, command, under);
        match command {
            Command::Keep(call) => history.rig.acknowledge(history.calls[&call]),
            Command::Drop(call) => history.rig.abandon(history.calls[&call]),
            Command::Begin { lease: NEVER } if under.is_none() && history.rng.bool() => {
                let transaction = TransactionId::new(RUN.space, self.next_reserved, None);
                self.next_reserved.serial.0 += 1;
                let answer = history.note(id, Reply::Begun(transaction, Span::FOREVER));
                lagging.check_answer(&mut history.model, id, &answer, true);
            }
            _ => {
                self.ids.insert(history.start(client, id, command, under), id);
            }
        }
        self.follow();
    }

    /// Shows the model all that the engine has done.
    fn follow(&mut self) {
        loop {
            while let Some(traced) =
                self.history.rig.trace.as_mut().and_then(|trace| trace.pop_front())
            {
                self.check(traced);
            }
            self.history.fetch_events();
            if self.history.rig.trace.as_ref().is_none_or(|trace| trace.is_empty()) {
                return;
            }
        }
    }

    fn check(&mut self, traced: Traced) {
        let Self { history, lagging, ids, .. } = self;
        match traced {
            Traced::Offer(key) => self.unclaimed.push(key),
            Traced::Note(Note::SetAside(key, entry)) => {
                history.log.push(format!("    {} is set aside for {}", id_of(&entry), ids[&key]));
                lagging.note_offer(&mut history.model, ids[&key], id_of(&entry) as Id);
            }
            Traced::Note(Note::OfferWithdrawn(key)) => {
                lagging.note_withdrawal(&mut history.model, ids[&key])
            }
            Traced::Note(Note::PutOff(job, due)) => {
                history.log.push(format!("    {} is put off", id_of(&job)));
                lagging.note_put_off(&mut history.model, id_of(&job) as Id, due.0);
            }
            Traced::Note(Note::Ended(transaction, ending)) => {
                self.check_ending(&transaction, ending)
            }
            Traced::Reply(key) => {
                let Some(&id) = ids.get(&key).filter(|id| lagging.is_pending(**id)) else { return };
                let reply = history.rig.replies.remove(&key).unwrap();
                if let Reply::Failed(Failure::Transaction(TransactionError::Deadlock { .. })) =
                    reply
                {
                    return self.deadlocked.push(id);
                }
                let is_whole = !matches!(
                    reply,
                    Reply::Entries(_) | Reply::Page(_, Some(_)) | Reply::Removed(_, Some(_))
                );
                let answer = history.note(id, reply);
                history.log.push(format!("    {id}: {answer:?}"));
                lagging.check_answer(&mut history.model, id, &answer, is_whole);
            }
        }
    }

    fn check_ending(&mut self, transaction: &TransactionId, ending: Ending) {
        let Self { history: History { model, transactions, log, .. }, lagging, .. } = self;
        let Some((&id, _)) = transactions.iter().find(|(_, known)| *known == transaction) else {
            // It was granted no time, and has ended before its caller has heard of it.
            return assert_eq!(ending, Ending::Aborted(AbortCause::Expired));
        };
        log.push(format!("    {id} ends: {ending:?}"));
        match ending {
            Ending::Aborted(cause) => {
                lagging.note_abort(model, id, |model| match cause {
                    AbortCause::Expired | AbortCause::Requested => model.has_expired(id),
                    AbortCause::Deadlock => model.is_deadlocked(id, Id::MAX),
                    AbortCause::ClientGone => model.is_committing(id),
                    _ => false,
                });
                self.deadlocked.drain(..).for_each(|call| lagging.forget(model, call));
            }
            _ => lagging.note_commit(model, id),
        }
    }

    fn tick(&mut self) {
        self.history.rig.tick();
        self.follow();
    }

    fn pass_briefly(&mut self) {
        let History { model, rng, rig, log, .. } = &mut self.history;
        model.now = model.next_entry_deadline().min(model.now + rng.u64(1..15));
        rig.now = Time(model.now);
        log.push(format!("time {}", model.now % 1000));
        self.lagging.settle(model);
        self.tick();
    }

    /// Clients stay alive meanwhile.
    fn pass(&mut self, span: Span) {
        // Only a job that has been put off has a later one.
        let is_near = |model: &Model| model.next_entry_deadline() < model.now + 1000;
        loop {
            while is_near(&self.history.model) {
                self.pass_briefly();
            }
            self.rest();
            self.claim_offers();
            for client in self.clients {
                self.history.rig.send(client, ClientMessage::Ping);
            }
            self.rest();
            // Calls that have been answered only now may have written more.
            if !is_near(&self.history.model) {
                break;
            }
        }
        self.history.model.now += span.0;
        self.history.rig.now = Time(self.history.model.now);
        self.history.log.push(format!("{span:?} pass"));
        self.lagging.settle(&mut self.history.model);
        self.tick();
    }

    fn wait_out_deadlocks(&mut self, now: Id) {
        (0..16).for_each(|_| self.pass(ms(450)));
        self.rest();
        let model = &self.history.model;
        assert_eq!(
            model.open_transactions().into_iter().find(|id| model.is_deadlocked(*id, now)),
            None,
            "it is still in a deadlock"
        );
    }

    fn claim_offers(&mut self) {
        while let Some(key) = self.unclaimed.pop() {
            self.history.log.push(format!("{} claims", self.ids[&key]));
            self.history.rig.send(key.client, ClientMessage::Claim(key.request));
            self.follow();
        }
    }

    /// Lets the engine catch up, which it must, and checks that it has left nothing undone.
    fn rest(&mut self) {
        for steps in 0.. {
            if self.history.rig.engine.poll_timeout() > self.history.rig.now {
                break;
            }
            assert!(steps < PATIENCE, "background work does not end");
            self.tick();
        }
        self.history.log.push("rest".to_owned());
        self.lagging.check_rest(&mut self.history.model);
        for registration in
            self.history.model.registrations.iter().filter(|registration| registration.live)
        {
            let lasting = |ids: &[Id]| {
                comparable(registration.purpose, ids)
                    .into_iter()
                    .filter(|id| !self.lagging.lapsed.contains(&(id % TAKEABLE as Id)))
                    .collect::<Vec<_>>()
            };
            let (heard, expected) = (
                lasting(&self.history.listeners[&registration.id].1),
                lasting(&registration.heard),
            );
            if matches!(registration.purpose, Purpose::Writes | Purpose::Removals) {
                assert_eq!(
                    heard, expected,
                    "what listener {} has heard, then what it should have",
                    registration.id
                );
            } else {
                // The model has looked only at each rest, and the engine after each change.
                let is_heard = |id: &Id| {
                    heard.iter().any(|other| other % TAKEABLE as Id == id % TAKEABLE as Id)
                };
                assert!(
                    expected.iter().all(is_heard),
                    "listener {}: {heard:?}, not {expected:?}",
                    registration.id
                );
            }
        }
    }

    /// A crash now must leave each transaction whole or not at all, with or without the snapshot.
    fn check_journal(&mut self) {
        let Self {
            history: History { rig, model, rng, .. },
            journal: Journal { stored, snapshot },
            ..
        } = self;
        let effects = rig.engine.poll_effects().map(|batch| batch.effects).unwrap_or_default();
        snapshot.iter_mut().for_each(|(.., log)| log.extend(effects.iter().cloned()));
        effects.into_iter().for_each(|effect| stored.apply(effect));
        let check = |stored: Stored| {
            let found = stored
                .into_available_entries(rig.now)
                .map(|(_, stored, _)| id_of(&stored.entry) as Id);
            assert_eq!(
                found.collect::<Vec<_>>(),
                model.committed().iter().map(|entry| entry.id).collect::<Vec<_>>(),
                "what is stored"
            );
        };
        if rng.u8(..4) == 0 {
            check(stored.clone());
        }
        if let Some((mut copy, _, log)) = snapshot.take_if(|(_, cursor, _)| cursor.is_done()) {
            log.into_iter().for_each(|effect| copy.apply(effect));
            check(copy);
        }
        let (copy, cursor, _) = snapshot.get_or_insert_with(|| {
            let ((head, cursor), mut copy) = (rig.engine.begin_snapshot(), Stored::default());
            head.into_iter().for_each(|effect| copy.apply(effect));
            (copy, cursor, Vec::new())
        });
        rig.engine
            .continue_snapshot(cursor, rng.usize(1..1000))
            .into_iter()
            .for_each(|effect| copy.apply(effect));
    }
}

/// Shows the history if a check fails.
impl Drop for Interleaving {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.history.log.join("\n"));
        }
    }
}

#[test]
fn unfinished_work_changes_no_answer_and_leaves_no_call_waiting() {
    for_each_seed("SPACE_INTERLEAVINGS", 300, |seed| {
        let mut interleaving = Interleaving::new(seed);
        (0..STEPS).for_each(|id| interleaving.step(id));
        interleaving.rest();
        check_that_nothing_is_left(&mut interleaving.history.rig, interleaving.clients);
    });
}
