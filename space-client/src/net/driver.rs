//! Carries a session's messages, over one connection after another.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::Connection;
use space_core::__private::{ClientId, CloseCode, Hello};
use space_core::Error;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::dial::{Dialer, Link, Refusal};
use super::link::{self, LinkError};
use crate::__private::random;
use crate::session::Session;
use crate::task::Task;

/// Silence is counted in ticks, not time, so that a stall of this process does not look like one.
const TICK: Duration = Duration::from_millis(250);

/// With calls open, something is sent at least this often.
const PING_TICKS: u32 = 3;

/// After this long with calls open and no packet, another connection is tried beside the first.
const SILENT_TICKS: u32 = PING_TICKS + 2;

/// QUIC backs off between its own tries. Starting afresh finds a restarted server sooner.
const REDIAL: Duration = Duration::from_millis(400);

/// How long closing waits for the server, when there is a give-back to confirm and when not.
const CLOSE_WITH_DEBTS: Duration = Duration::from_secs(5);
const CLOSE_WITHOUT_DEBTS: Duration = Duration::from_secs(1);

pub(crate) struct Driver {
    dialer: Arc<Dialer>,
    session: Arc<Session>,
    hello: Hello,
    retry_window: Duration,
    /// Since when the server has been out of reach.
    lost_at: Option<Instant>,
}

impl Driver {
    /// Makes the first connection, and spawns the task that keeps it up.
    pub async fn start(dialer: Dialer, retry_window: Duration) -> Result<Arc<Session>, Error> {
        let dialer = Arc::new(dialer);
        let token = dialer.url.token.clone();
        let hello = Hello {
            token,
            client: ClientId(random()),
            resume: false,
            retry_window: retry_window.into(),
        };
        let connection = dialer.dial_patiently().await?;
        let mut link = dialer.greet(connection, &hello).await.map_err(|refusal| match refusal {
            Refusal::Failed(error) => error,
            Refusal::Forgotten => Error::protocol("it claims to have forgotten a new client"),
        })?;
        let session = Arc::new(Session::default());
        session.receive(link.first.drain(..));
        let hello = Hello { resume: true, ..hello };
        tokio::spawn(
            Self { dialer, session: Arc::clone(&session), hello, retry_window, lost_at: None }
                .run(link),
        );
        Ok(session)
    }

    async fn run(mut self, link: Link) {
        let session = Arc::clone(&self.session);
        let out_of_patience = async {
            session.closing().await;
            sleep(CLOSE_WITHOUT_DEBTS).await;
            if session.has_debts() {
                sleep(CLOSE_WITH_DEBTS - CLOSE_WITHOUT_DEBTS).await;
            }
        };
        // Dropping the link closes its connection.
        tokio::select! {
            never = self.stay_connected(link) => match never {},
            () = session.ended() => {}
            () = out_of_patience => {}
        }
    }

    async fn stay_connected(&mut self, mut link: Link) -> Infallible {
        loop {
            let connection = link.connection.clone();
            // In a task of its own, each message does not also poll the timers and watches here.
            let mut carrier = Task(tokio::spawn(exchange(Arc::clone(&self.session), link)));
            let (replacement, cause) = tokio::select! {
                Ok(Err(error)) = &mut carrier.0 => (None, self.explain(&connection, error)),
                replacement = self.replace_when_silent(&connection) => (replacement.ok(), self.dialer.no_answer()),
            };
            link::close(&connection, CloseCode::Done, "");
            // The old connection must be done with the session before a new one starts on it.
            carrier.stop().await;
            tracing::debug!(%cause, "reconnecting");
            if let Error::Protocol { .. } = cause {
                // Resending would only provoke the same fault again.
                self.session.give_up(&cause, |_| true);
            }
            link = self.reconnect(replacement, cause).await;
        }
    }

    fn explain(&self, connection: &Connection, error: LinkError) -> Error {
        match error {
            LinkError::Lost(error) => self.dialer.explain(error),
            LinkError::Malformed(cause) => {
                link::close(connection, CloseCode::Malformed, &cause.to_string());
                Error::protocol(cause)
            }
        }
    }

    /// Pings while calls are open, and ends if the server answers only a new connection.
    async fn replace_when_silent(&mut self, connection: &Connection) -> Result<Connection, Error> {
        let mut watch = Watch { connection, packets: 0, silent_ticks: 0 };
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut redial = None;
        loop {
            tokio::select! {
                _ = ticks.tick() => {}
                attempt = next_attempt(&mut redial) => match attempt {
                    Ok(replacement) => return Ok(replacement),
                    Err(Error::Unreachable { .. }) => continue,
                    Err(refusal) => return Err(refusal),
                },
            }
            if watch.is_silent(self.session.tick(PING_TICKS)) {
                redial.get_or_insert_with(|| Redial::new(&self.dialer));
                self.give_up_overdue(&self.dialer.no_answer());
            } else {
                (redial, self.lost_at) = (None, None);
            }
        }
    }

    async fn reconnect(&mut self, mut connection: Option<Connection>, mut cause: Error) -> Link {
        let dialer = Arc::clone(&self.dialer);
        let mut redial = Redial::new(&dialer);
        loop {
            let hello = self.hello.clone();
            let mut attempt = pin!(async {
                let connection = match connection.take() {
                    Some(connection) => connection,
                    None => redial.next().await?,
                };
                dialer.greet(connection, &hello).await
            });
            let outcome = loop {
                self.give_up_overdue(&cause);
                if let Ok(outcome) = tokio::time::timeout(TICK, &mut attempt).await {
                    break outcome;
                }
            };
            match outcome {
                Ok(mut link) => {
                    self.hello.resume = true;
                    self.lost_at = None;
                    self.session.receive(link.first.drain(..));
                    return link;
                }
                Err(Refusal::Forgotten) => {
                    self.session.forgotten();
                    // Under the old id, a lost Welcome could make a resend look welcome.
                    self.hello =
                        Hello { client: ClientId(random()), resume: false, ..self.hello.clone() };
                }
                Err(Refusal::Failed(error)) => {
                    if !matches!(error, Error::Unreachable { .. } | Error::Limit { .. }) {
                        // The server is there and will not have this client. Waiting cannot help.
                        self.session.give_up(&error, |_| true);
                    }
                    cause = error;
                }
            }
        }
    }

    /// Fails calls once the retry window has ended. One made later still gets a try of its own.
    fn give_up_overdue(&mut self, cause: &Error) {
        self.session.stamp_unsent();
        if self.lost_at.get_or_insert_with(Instant::now).elapsed() >= self.retry_window {
            let grace = self.dialer.timeout.min(self.retry_window);
            self.session.give_up(cause, |age| age >= grace);
        }
    }
}

/// Also when the runtime stops, so that no call waits for a driver that is gone.
impl Drop for Driver {
    fn drop(&mut self) {
        self.session.end();
    }
}

async fn exchange(session: Arc<Session>, link: Link) -> Result<Infallible, LinkError> {
    let Link { mut sender, mut receiver, .. } = link;
    session
        .pump(
            async move |batch| sender.send(batch).await,
            async move |batch| receiver.receive(batch).await,
        )
        .await
}

/// Notices when a connection has gone quiet although answers are due.
struct Watch<'a> {
    connection: &'a Connection,
    packets: u64,
    silent_ticks: u32,
}

impl Watch<'_> {
    fn is_silent(&mut self, calls_are_open: bool) -> bool {
        let stats = self.connection.stats();
        // Frames, unlike datagrams, count only what came from the peer.
        let packets = stats.frame_rx.acks + stats.frame_rx.stream;
        if packets != self.packets {
            self.silent_ticks = 0;
        } else if calls_are_open || self.silent_ticks >= SILENT_TICKS {
            self.silent_ticks = self.silent_ticks.saturating_add(1);
        }
        self.packets = packets;
        TICK.saturating_mul(self.silent_ticks)
            >= TICK * SILENT_TICKS + stats.path.rtt.saturating_sub(TICK / 4) * 4
    }
}

/// A stream of overlapping attempts to connect.
struct Redial {
    dialer: Arc<Dialer>,
    starts: tokio::time::Interval,
    attempts: JoinSet<Result<Connection, Error>>,
}

impl Redial {
    fn new(dialer: &Arc<Dialer>) -> Self {
        let mut starts = interval(REDIAL);
        starts.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { dialer: Arc::clone(dialer), starts, attempts: JoinSet::new() }
    }

    /// The outcome of the next attempt to end. Dropping this loses nothing.
    async fn next(&mut self) -> Result<Connection, Error> {
        loop {
            tokio::select! {
                Some(Ok(outcome)) = self.attempts.join_next() => return outcome,
                _ = self.starts.tick() => drop(self.attempts.spawn(Arc::clone(&self.dialer).dial(self.dialer.timeout))),
            }
        }
    }
}

async fn next_attempt(redial: &mut Option<Redial>) -> Result<Connection, Error> {
    match redial {
        Some(redial) => redial.next().await,
        None => std::future::pending().await,
    }
}
