//! Owns the engine on the server's thread, and connects it to the clock, the journal and clients.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use hashbrown::HashMap;
use space_core::__private::{ServerMessage, Welcome};
use tokio::sync::{Notify, mpsc};

use crate::ServerError;
use crate::clock::Clock;
use crate::engine::time::Time;
use crate::engine::{Arrival, ClientKey, Engine, Query, Rejection, Stats};
use crate::journal::{Journal, Position};
use crate::port::{Outbox, Port};
use crate::spin::Spin;

pub struct Hub {
    core: RefCell<Core>,
    clock: Clock,
    /// When the timer will next fire, and the means to make it fire sooner.
    timer: (Cell<Time>, Notify),
    journal_progressed: Notify,
    pub spin: Spin,
}

struct Core {
    state: State,
    engine: Engine,
    journal: Box<dyn Journal>,
    outboxes: HashMap<ClientKey, Rc<Outbox>>,
    /// Output that reveals effects which are not safe yet, in order.
    held: VecDeque<(Position, Output)>,
    queries: mpsc::UnboundedSender<Query>,
}

enum Output {
    Message(Rc<Outbox>, ServerMessage),
    Query(Query),
}

impl Output {
    fn send(self, queries: &mpsc::UnboundedSender<Query>) {
        match self {
            Self::Message(outbox, message) => outbox.push(message),
            // Nobody carries queries once the server is going down.
            Self::Query(query) => drop(queries.send(query)),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    Stopped,
    /// The engine has panicked, so nothing that it says can be trusted.
    Broken,
}

impl Hub {
    pub fn new(
        engine: Engine,
        journal: Box<dyn Journal>,
        clock: Clock,
        queries: mpsc::UnboundedSender<Query>,
    ) -> Rc<Self> {
        let core = Core {
            state: State::Running,
            engine,
            journal,
            outboxes: HashMap::new(),
            held: VecDeque::new(),
            queries,
        };
        let timer = (Cell::new(Time::NEVER), Notify::new());
        Rc::new(Self {
            core: RefCell::new(core),
            clock,
            timer,
            journal_progressed: Notify::new(),
            spin: Spin::new(),
        })
    }

    pub fn stats(&self) -> Stats {
        self.core.borrow().engine.stats()
    }

    pub fn welcome(&self) -> Welcome {
        self.core.borrow().engine.welcome()
    }

    /// Admits a client, and cuts off its earlier connection.
    pub fn connect(self: &Rc<Self>, arrival: Arrival) -> Result<Port, Rejection> {
        let admitted = self.drive_core(|core, now| {
            // Output that falls due now belongs to the earlier connection.
            core.engine.handle_timeout(now);
            core.route_output();
            let (client, outbox) =
                (core.engine.handle_connect(now, arrival)?, Rc::<Outbox>::default());
            core.outboxes.insert(client, Rc::clone(&outbox)).inspect(|earlier| earlier.retire());
            Ok((client, outbox))
        });
        let (client, outbox) = admitted.unwrap_or(Err(Rejection::Stopping))?;
        Ok(Port::new(Rc::clone(self), client, outbox))
    }

    pub fn disconnect(&self, client: ClientKey) {
        self.drive(|engine, now| engine.handle_disconnect(now, client));
        self.core.borrow_mut().outboxes.remove(&client);
    }

    pub fn drive(&self, input: impl FnOnce(&mut Engine, Time)) {
        self.drive_core(|core, now| input(&mut core.engine, now));
    }

    fn drive_core<T>(&self, input: impl FnOnce(&mut Core, Time) -> T) -> Option<T> {
        let (mut core, (armed, sooner)) = (self.core.borrow_mut(), &self.timer);
        if core.state != State::Running {
            return None;
        }
        // The runtime would swallow a panic with its task, and leave the others a half-changed engine.
        let Ok(result) = catch_unwind(AssertUnwindSafe(|| input(&mut core, self.clock.now())))
        else {
            core.state = State::Broken;
            sooner.notify_one();
            return None;
        };
        core.route_output();
        if core.engine.poll_timeout() < armed.get() {
            sooner.notify_one();
        }
        Some(result)
    }

    /// Waits while the journal is too far behind the engine.
    pub async fn room(&self) {
        while self.core.borrow().journal.is_congested() {
            self.journal_progressed.notified().await;
        }
    }

    /// Waits until all that the engine has done so far is safe.
    pub async fn caught_up(&self) -> Result<(), ServerError> {
        let awaited = self.core.borrow_mut().route_output();
        while self.core.borrow().journal.safe() < awaited {
            self.progress().await?;
        }
        Ok(())
    }

    /// Keeps the engine's time, and lets output go as it becomes safe. Ends only on a failure.
    pub async fn run(&self) -> ServerError {
        tokio::select! {
            error = self.keep_time() => error,
            error = self.follow_journal() => error,
        }
    }

    async fn keep_time(&self) -> ServerError {
        let (armed, sooner) = &self.timer;
        while self.core.borrow().state != State::Broken {
            armed.set(self.core.borrow().engine.poll_timeout());
            match self.clock.until(armed.get()) {
                wait if wait.is_zero() => tokio::task::yield_now().await,
                wait => drop(tokio::time::timeout(wait, sooner.notified()).await),
            }
            self.drive(Engine::handle_timeout);
        }
        ServerError::internal("its engine panicked; please report this")
    }

    async fn follow_journal(&self) -> ServerError {
        loop {
            if let Err(error) = self.progress().await {
                return error;
            }
        }
    }

    async fn progress(&self) -> Result<(), ServerError> {
        let progress = poll_fn(|context| {
            let Core { journal, engine, state, .. } = &mut *self.core.borrow_mut();
            if *state == State::Running {
                journal.poll_progress(context, engine)
            } else {
                std::task::Poll::Pending
            }
        });
        progress.await.inspect_err(|_| self.core.borrow_mut().state = State::Stopped)?;
        self.core.borrow_mut().release();
        self.journal_progressed.notify_waiters();
        Ok(())
    }

    /// Gives the engine nothing more, and waits until all that it has done is stored.
    pub fn stop(&self) -> Result<(), ServerError> {
        self.drive(Engine::handle_stop);
        let mut core = self.core.borrow_mut();
        core.state = State::Stopped;
        let closed = core.journal.close();
        core.release();
        closed
    }
}

impl Core {
    /// Gives the position that the output waits for.
    fn route_output(&mut self) -> Position {
        let awaited = self.journal.append(&mut self.engine);
        let must_wait = awaited > self.journal.safe();
        let mut route = |output: Output| {
            if must_wait {
                self.held.push_back((awaited, output))
            } else {
                output.send(&self.queries)
            }
        };
        for (client, message) in self.engine.poll_output() {
            // A client without a connection gets its answers when it sends its calls again.
            if let Some(outbox) = self.outboxes.get(&client) {
                outbox.reserve(&message);
                route(Output::Message(Rc::clone(outbox), message));
            }
        }
        self.engine.poll_queries().map(Output::Query).for_each(route);
        awaited
    }

    fn release(&mut self) {
        let safe = self.journal.safe();
        while let Some((_, output)) = self.held.pop_front_if(|(awaited, _)| *awaited <= safe) {
            output.send(&self.queries);
        }
    }
}
