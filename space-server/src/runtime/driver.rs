//! Owns the engine on the server's thread, and connects it to the clock, the journal and clients.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use space_client::net::Intake;
use space_client::{Space, SpaceId};
use space_core::wire::{ServerMessage, Span, Welcome};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use super::busy_poll::BusyPoll;
use super::clock::Clock;
use super::outbox::{Outbox, Outboxes};
use super::progress::Progress;
use super::timekeeper::Timekeeper;
use crate::engine::clients::{ConnectRequest, Layout, Rejection, Tokens};
use crate::engine::transactions::Query;
use crate::engine::{ClientKey, Engine, Time};
use crate::error::ServerError;
use crate::journal::{Journal, Position};

/// How long a connection outlasts its token, so that whoever has replaced it still gets the reply.
const LINGER: Duration = Duration::from_secs(1);

/// A client that does not answer a census for this long counts as dead.
const CENSUS: Duration = Duration::from_secs(2);

/// Clients' calls are not read while more than this waits to be made safe, or than their buffers' share.
const JOURNAL_BYTES: usize = 16 << 20;

pub struct EngineDriver {
    core: RefCell<Core>,
    /// When the timer will next fire, and the means to make it fire sooner.
    timer: (Cell<Time>, Notify),
    journal_progressed: Notify,
    pub busy_poll: BusyPoll,
    pub intake: Arc<Intake>,
    /// The other partitions of the space, as far as they have been reached.
    pub partitions: RefCell<HashMap<SpaceId, Space>>,
    outboxes: Rc<Outboxes>,
}

struct Core {
    state: State,
    time: Timekeeper,
    engine: Engine,
    journal: Box<dyn Journal>,
    progress: Progress,
    outboxes: HashMap<ClientKey, Rc<Outbox>>,
    /// Output that reveals effects which are not safe yet, in order.
    held: VecDeque<(Position, Output)>,
    queries: mpsc::UnboundedSender<Query>,
    tokens: watch::Sender<Tokens>,
}

enum Output {
    Message(Rc<Outbox>, ServerMessage),
    Query(Query),
    /// This many replies, for which the work began at this time, have just left.
    Replies(u64, Time),
    Tokens(Tokens),
    Confirmation(oneshot::Sender<()>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    Stopped,
    /// The engine has panicked, so nothing that it says can be trusted.
    Broken,
}

impl EngineDriver {
    /// Also gives the engine's queries, which the caller must carry.
    pub fn new(
        engine: Engine,
        journal: Box<dyn Journal>,
        clock: Clock,
        tokens: watch::Sender<Tokens>,
    ) -> (Rc<Self>, mpsc::UnboundedReceiver<Query>) {
        let (queries, to_carry) = mpsc::unbounded_channel();
        let outboxes = Outboxes::new(engine.shares().buffers);
        let core = Core {
            state: State::Running,
            time: Timekeeper::new(clock),
            engine,
            journal,
            progress: Progress::default(),
            outboxes: HashMap::new(),
            held: VecDeque::new(),
            queries,
            tokens,
        };
        let timer = (Cell::new(Time::NEVER), Notify::new());
        let driver = Self {
            core: RefCell::new(core),
            timer,
            journal_progressed: Notify::new(),
            busy_poll: BusyPoll::new(),
            intake: Arc::default(),
            partitions: RefCell::default(),
            outboxes,
        };
        (Rc::new(driver), to_carry)
    }

    pub fn welcome(&self) -> Welcome {
        self.core.borrow().engine.welcome()
    }

    pub fn layout(&self) -> Option<Layout> {
        self.core.borrow().engine.layout().cloned()
    }

    /// Admits a client, and cuts off its earlier connection.
    pub fn connect(
        &self,
        request: ConnectRequest,
        token: Option<String>,
    ) -> Result<(ClientKey, Rc<Outbox>), Rejection> {
        let admitted = self.drive_core(|core, now| {
            // Output that falls due now belongs to the earlier connection.
            core.engine.handle_timeout(now);
            core.route_output(now, None);
            let (client, outbox) = (
                core.engine.handle_connect(now, request)?,
                Rc::new(Outbox::new(&self.outboxes, token)),
            );
            core.outboxes.insert(client, Rc::clone(&outbox)).inspect(|earlier| earlier.retire());
            Ok((client, outbox))
        });
        admitted.unwrap_or(Err(Rejection::Stopping))
    }

    pub fn disconnect(&self, client: ClientKey) {
        self.drive(|engine, now| engine.handle_disconnect(now, client));
        self.core.borrow_mut().outboxes.remove(&client).inspect(|outbox| outbox.retire());
    }

    /// `None` if the engine has stopped.
    pub fn drive<T>(&self, input: impl FnOnce(&mut Engine, Time) -> T) -> Option<T> {
        self.drive_core(|core, now| input(&mut core.engine, now))
    }

    fn drive_core<T>(&self, input: impl FnOnce(&mut Core, Time) -> T) -> Option<T> {
        let (mut core, (_, sooner)) = (self.core.borrow_mut(), &self.timer);
        if core.state != State::Running {
            return None;
        }
        // The runtime would swallow a panic with its task, and leave the others a half-changed engine.
        let step = || {
            let Core { time, engine, .. } = &mut *core;
            let now = time.now_for(engine);
            (input(&mut core, now), now)
        };
        let Ok((result, now)) = catch_unwind(AssertUnwindSafe(step)) else {
            core.state = State::Broken;
            sooner.notify_one();
            return None;
        };
        core.route_output(now, None);
        self.intake.set_room(core.engine.free_bytes() / 2 + core.engine.shares().buffers);
        self.rearm(&mut core);
        Some(result)
    }

    fn rearm(&self, core: &mut Core) {
        let (armed, sooner) = &self.timer;
        core.engine.set_journal_is_behind(core.journal.backlog() > core.journal.window());
        if core.engine.poll_timeout() < armed.get() {
            sooner.notify_one();
        }
    }

    /// Whether the journal is too far behind the engine.
    pub fn is_congested(&self) -> bool {
        let core = self.core.borrow();
        core.journal.backlog() > JOURNAL_BYTES.min(core.engine.shares().buffers)
            && core.state == State::Running
    }

    /// Waits until that may have changed.
    pub async fn journal_progress(&self) {
        self.journal_progressed.notified().await;
    }

    /// Whether the journal has long made nothing safe.
    pub fn is_stuck(&self) -> bool {
        self.core.borrow().progress.is_stuck()
    }

    /// Waits, while `run` is polled, until all that the engine has done so far is safe. False if it
    /// never will be.
    pub async fn confirmed(&self) -> bool {
        let (confirm, confirmation) = oneshot::channel();
        self.drive_core(|core, now| core.route_output(now, Some(confirm)));
        confirmation.await.is_ok()
    }

    /// For tests: from now on, only `skip` moves the clock.
    pub fn stop_clock(&self) {
        self.core.borrow_mut().time.stop();
    }

    /// For tests: moves the clock on, once the clients have said what they renew. One skip at a time.
    pub async fn skip(&self, span: Duration) {
        self.drive(|engine, _| engine.begin_census());
        let answered = async {
            while self.drive(|engine, _| engine.is_census_complete()) == Some(false) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let _ = tokio::time::timeout(CENSUS, answered).await;
        self.drive_core(|core, now| {
            // The engine's time would otherwise come to mean "never".
            let span =
                Span::from(span).min(Span(now.until(Time::LATEST.before(Span(1 << 59))).0 / 2));
            core.engine.handle_skip(now, span);
            core.time.skip(span);
            // Tokens may have run out.
            core.tokens.send_modify(|_| {});
        });
    }

    /// Keeps the engine's time, and lets output go as it becomes safe. Ends only on a failure.
    pub async fn run(self: &Rc<Self>) -> ServerError {
        // In tasks of their own, so that each turn of one does not poll the others.
        let mut tasks = tokio::task::JoinSet::new();
        let [timer, journal, tokens, poller] = [(); 4].map(|()| Rc::clone(self));
        tasks.spawn_local(async move { timer.keep_time().await });
        tasks.spawn_local(async move { journal.follow_journal().await });
        tasks.spawn_local(async move { match tokens.enforce_tokens().await {} });
        tasks.spawn_local(async move { match poller.busy_poll.run().await {} });
        let ended = tasks.join_next().await.and_then(Result::ok);
        ended.unwrap_or_else(|| {
            ServerError::internal("one of its tasks panicked; please report this")
        })
    }

    async fn keep_time(&self) -> ServerError {
        let (armed, sooner) = &self.timer;
        while self.core.borrow().state != State::Broken {
            let wait = {
                let Core { time, engine, .. } = &*self.core.borrow();
                armed.set(time.wake_for(engine.poll_timeout()));
                Duration::from(time.now().until(armed.get()))
            };
            if wait.is_zero() {
                tokio::task::yield_now().await;
            } else {
                let _ = tokio::time::timeout(wait, sooner.notified()).await;
            }
            self.drive_core(|core, now| {
                core.engine.handle_timeout(now);
                let waits_at = (!core.held.is_empty()).then(|| core.journal.safe());
                core.progress.look(now, waits_at, core.journal.patience());
            });
        }
        ServerError::internal("its engine panicked; please report this")
    }

    async fn follow_journal(&self) -> ServerError {
        loop {
            let progress = poll_fn(|context| {
                let Core { journal, engine, state, .. } = &mut *self.core.borrow_mut();
                if *state == State::Running {
                    journal.poll_progress(context, engine)
                } else {
                    std::task::Poll::Pending
                }
            });
            if let Err(error) = progress.await {
                self.core.borrow_mut().state = State::Stopped;
                return error;
            }
            self.core.borrow_mut().release();
            self.rearm(&mut self.core.borrow_mut());
            self.journal_progressed.notify_waiters();
        }
    }

    /// Cuts off the clients whose token has stopped working.
    async fn enforce_tokens(&self) -> Infallible {
        let mut rotations = self.core.borrow().tokens.subscribe();
        loop {
            let now = self.core.borrow().time.now();
            let (revoked, next): (Vec<_>, _) = {
                let Core { engine, outboxes, .. } = &*self.core.borrow();
                let is_revoked = |token: &String| engine.credentials().check(token, now).is_none();
                let revoked = outboxes
                    .iter()
                    .filter(|(_, outbox)| outbox.token.as_ref().is_some_and(is_revoked));
                (
                    revoked.map(|(client, _)| *client).collect(),
                    engine.credentials().next_retirement(now),
                )
            };
            revoked.into_iter().for_each(|client| self.disconnect(client));
            let _ = tokio::time::timeout(now.until(next).into(), rotations.changed()).await;
            tokio::time::sleep(LINGER).await;
        }
    }

    /// For an engine that no longer leads: cuts off its clients, and drops all that it has not yet said.
    #[cfg(feature = "cluster")]
    pub fn retire(&self) {
        let mut core = self.core.borrow_mut();
        core.state = State::Stopped;
        core.held.clear();
        core.outboxes.drain().for_each(|(_, outbox)| outbox.retire());
        self.journal_progressed.notify_waiters();
        // Freeing millions of entries takes seconds, in which this thread has a new leader to answer.
        let engine = core.engine.take();
        tokio::task::spawn_blocking(move || drop(engine));
    }

    /// Gives the engine nothing more, and waits until all that it has done is stored.
    pub fn stop(&self) -> Result<(), ServerError> {
        self.drive(Engine::handle_stop);
        let mut core = self.core.borrow_mut();
        core.state = State::Stopped;
        let closed = core.journal.close();
        core.release();
        core.held.clear();
        closed
    }
}

impl Core {
    /// `began` is when the work on this output began.
    fn route_output(&mut self, began: Time, confirm: Option<oneshot::Sender<()>>) {
        self.route_unrevealing_output(began);
        let has_output = self.engine.has_output() || confirm.is_some();
        let awaited = self.journal.append(&mut self.engine, has_output);
        let must_wait = awaited > self.journal.safe();
        let mut replies = 0;
        for (client, message) in self.engine.poll_output() {
            // A client without a connection gets its answers when it sends its calls again.
            let Some(outbox) = self.outboxes.get(&client) else { continue };
            replies += u64::from(matches!(message, ServerMessage::Reply(..)));
            outbox.reserve(&message);
            if must_wait {
                self.held.push_back((awaited, Output::Message(Rc::clone(outbox), message)));
            } else {
                outbox.push(message);
            }
        }
        let others = [
            (replies > 0).then_some(Output::Replies(replies, began)),
            self.engine.poll_rotation().map(Output::Tokens),
            confirm.map(Output::Confirmation),
        ];
        let others =
            self.engine.poll_queries().map(Output::Query).chain(others.into_iter().flatten());
        self.held.extend(others.map(|output| (awaited, output)));
        if !must_wait {
            self.release();
        }
    }

    /// A transaction then waits for the disk at its commit, and not also at each write.
    fn route_unrevealing_output(&mut self, began: Time) {
        let (outboxes, mut replies) = (&self.outboxes, 0);
        let is_welcomed = |client| outboxes.get(&client).is_some_and(|outbox| outbox.is_welcomed());
        for (client, reply) in self.engine.poll_unrevealing_output(is_welcomed) {
            let outbox = &outboxes[&client];
            outbox.reserve(&reply);
            outbox.push(reply);
            replies += 1;
        }
        if replies > 0 {
            self.engine.note_latency(began.until(self.time.now()), replies);
        }
    }

    fn release(&mut self) {
        let safe = self.journal.safe();
        while let Some((_, output)) = self.held.pop_front_if(|(awaited, _)| *awaited <= safe) {
            match output {
                Output::Message(outbox, message) => outbox.push(message),
                // Nobody carries queries once the server is going down.
                Output::Query(query) => drop(self.queries.send(query)),
                Output::Replies(count, began) => {
                    self.engine.note_latency(began.until(self.time.now()), count)
                }
                Output::Tokens(tokens) => drop(self.tokens.send_replace(tokens)),
                Output::Confirmation(confirm) => drop(confirm.send(())),
            }
        }
    }
}
