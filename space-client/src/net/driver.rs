//! Carries a session's messages, over one connection after another.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::Connection;
use space_core::Error;
use space_core::ids::ClientId;
use space_core::wire::{CloseCode, Hello, ServerMessage, Welcome};
use tokio::runtime::Handle;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::dial::{Dialer, Link, Refusal};
use super::link::{self, LinkError};
use super::search::{HostSearch, Pace};
use crate::random::random;
use crate::session::Session;
use crate::task::Task;

/// Silence is counted in ticks, not time, so that a stall of this process does not look like one.
const TICK: Duration = Duration::from_millis(250);

/// With calls open, something is sent at least this often.
const PING_TICKS: u32 = 3;

/// After this long with calls open and no packet, another connection is tried beside the first.
const SILENT_TICKS: u32 = PING_TICKS + 2;

/// How long closing waits for the server, when there is a give-back to confirm and when not.
const CLOSE_UNCONFIRMED: Duration = Duration::from_secs(5);
const CLOSE_CONFIRMED: Duration = Duration::from_secs(1);

pub(crate) struct ConnectionDriver {
    dialer: Arc<Dialer>,
    session: Arc<Session>,
    hello: Hello,
    retry_window: Duration,
    /// Since when the server has been out of reach.
    lost_at: Option<Instant>,
}

impl ConnectionDriver {
    fn new(dialer: Dialer, retry_window: Duration) -> Self {
        let (token, client) = (dialer.url.token.clone(), ClientId(random()));
        let hello = Hello { token, client, resume: false, retry_window: retry_window.into() };
        Self {
            dialer: Arc::new(dialer),
            session: Arc::default(),
            hello,
            retry_window,
            lost_at: None,
        }
    }

    /// Makes the first connection, and spawns the task that keeps it up.
    pub async fn start(dialer: Dialer, retry_window: Duration) -> Result<Arc<Session>, Error> {
        let mut driver = Self::new(dialer, retry_window);
        let mut link = driver.connect().await?;
        driver.welcome(&mut link);
        let session = Arc::clone(&driver.session);
        tokio::spawn(driver.run(Some(link)));
        Ok(session)
    }

    /// For a caller that knows the space, and cannot wait for a connection.
    pub fn start_unconnected(
        dialer: Dialer,
        retry_window: Duration,
        welcome: Welcome,
        runtime: &Handle,
    ) -> Arc<Session> {
        let driver = Self::new(dialer, retry_window);
        let session = Arc::clone(&driver.session);
        session.receive([ServerMessage::Welcome(welcome)]);
        runtime.spawn(driver.run(None));
        session
    }

    async fn connect(&self) -> Result<Link, Error> {
        let (mut search, started, mut cause) =
            (HostSearch::new(&self.dialer, Pace::Patient), Instant::now(), None);
        while let Some(left) = self.dialer.timeout.checked_sub(started.elapsed())
            && let Ok(found) = timeout(left, search.next()).await
        {
            let connection = match found {
                Err(error) if error == self.dialer.no_answer() => continue,
                found => found?,
            };
            cause = Some(match search.greet(connection, &self.hello).await {
                Ok(link) => return Ok(link),
                Err(Refusal::NotLeader(_)) => self.dialer.no_leader(),
                // The server may have stopped leading, or its refusal may have been lost.
                Err(Refusal::Failed(error @ Error::Unreachable { .. })) => error,
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Forgotten) => {
                    return Err(Error::protocol("it claims to have forgotten a new client"));
                }
            });
        }
        Err(cause.unwrap_or_else(|| search.failure()))
    }

    fn welcome(&mut self, link: &mut Link) {
        (self.hello.resume, self.lost_at) = (true, None);
        self.session.receive(link.first.drain(..));
    }

    fn search(&self) -> HostSearch {
        self.dialer.learn(&self.session.take_members());
        HostSearch::new(&self.dialer, Pace::Eager)
    }

    async fn run(mut self, link: Option<Link>) {
        let session = Arc::clone(&self.session);
        let out_of_patience = async {
            session.closing().await;
            sleep(CLOSE_CONFIRMED).await;
            if session.has_unconfirmed() {
                sleep(CLOSE_UNCONFIRMED - CLOSE_CONFIRMED).await;
            }
        };
        // Dropping the link closes its connection.
        tokio::select! {
            never = self.stay_connected(link) => match never {},
            () = session.ended() => {}
            () = out_of_patience => {}
        }
    }

    async fn stay_connected(&mut self, link: Option<Link>) -> Infallible {
        let mut link = match link {
            Some(link) => link,
            None => self.reconnect(None, self.dialer.no_answer()).await,
        };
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
        let mut watch = SilenceWatch { connection, packets: 0, silent_ticks: 0 };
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
                redial.get_or_insert_with(|| self.search());
                self.give_up_overdue(&self.dialer.no_answer());
            } else {
                (redial, self.lost_at) = (None, None);
            }
        }
    }

    async fn reconnect(&mut self, mut connection: Option<Connection>, mut cause: Error) -> Link {
        let mut redial = self.search();
        loop {
            let hello = self.hello.clone();
            let outcome = {
                let mut attempt = pin!(async {
                    let connection = match connection.take() {
                        Some(connection) => connection,
                        None => redial.next().await?,
                    };
                    redial.greet(connection, &hello).await
                });
                loop {
                    self.give_up_overdue(&cause);
                    if let Ok(outcome) = timeout(TICK, &mut attempt).await {
                        break outcome;
                    }
                }
            };
            match outcome {
                Ok(mut link) => {
                    self.welcome(&mut link);
                    return link;
                }
                Err(Refusal::NotLeader(_)) => cause = self.dialer.no_leader(),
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
impl Drop for ConnectionDriver {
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
struct SilenceWatch<'a> {
    connection: &'a Connection,
    packets: u64,
    silent_ticks: u32,
}

impl SilenceWatch<'_> {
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

async fn next_attempt(redial: &mut Option<HostSearch>) -> Result<Connection, Error> {
    match redial {
        Some(redial) => redial.next().await,
        None => std::future::pending().await,
    }
}
