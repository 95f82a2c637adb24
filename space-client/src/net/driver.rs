//! Carries a session's messages, over one connection after another.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use quinn::Connection;
use space_core::Error;
use space_core::ids::ClientId;
use space_core::wire::{
    ClientMessage, CloseCode, Features, Hello, ServerKind, ServerMessage, Welcome,
};
use tokio::runtime::Handle;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::dial::{Dialer, Greeting, Link, Refusal, server_kind};
use super::link::{self, LinkError};
use super::receiver::Reading;
use super::search::{HostSearch, Pace};
use super::side::Transfers;
use super::silence::{PING_TICKS, SilenceWatch, TICK};
use crate::random::random;
use crate::session::Session;
use crate::task::Task;

/// How long closing waits while nothing moves, when there is a give-back to confirm and when not.
const CLOSE_UNCONFIRMED: Duration = Duration::from_secs(5);
const CLOSE_CONFIRMED: Duration = Duration::from_secs(1);

pub(crate) struct ConnectionDriver {
    dialer: Arc<Dialer>,
    session: Arc<Session>,
    greeting: Greeting,
    retry_window: Duration,
    server_knows: Features,
    /// Since when the server has been out of reach.
    lost_at: Option<Instant>,
}

impl ConnectionDriver {
    pub fn new(dialer: Dialer, retry_window: Duration, name: Option<String>) -> Self {
        let (token, client) = (dialer.url.token.clone(), ClientId(random()));
        let hello = Hello { token, client, resume: false, retry_window: retry_window.into() };
        let session = Arc::<Session>::default();
        Self {
            dialer: Arc::new(dialer),
            greeting: (hello, session.introduction(name)),
            session,
            retry_window,
            server_knows: Features::NONE,
            lost_at: None,
        }
    }

    /// Makes the first connection, and spawns the task that keeps it up.
    pub async fn start(mut self) -> Result<Arc<Session>, Error> {
        let mut link = self.connect().await?;
        self.welcome(&mut link);
        let session = Arc::clone(&self.session);
        tokio::spawn(self.run(Some(link)));
        Ok(session)
    }

    /// Leaves the first connection to that task too. A caller may know the welcome beforehand.
    pub fn start_unconnected(self, welcome: Option<Welcome>, runtime: &Handle) -> Arc<Session> {
        let session = Arc::clone(&self.session);
        session.receive(welcome.map(ServerMessage::Welcome));
        runtime.spawn(self.run(None));
        session
    }

    async fn connect(&self) -> Result<Link, Error> {
        let (really, by_tokio) = (std::time::Instant::now(), tokio::time::Instant::now());
        self.find_server().await.map_err(|error| match error {
            Error::Unreachable { .. } if by_tokio.elapsed() > really.elapsed().saturating_add(self.dialer.timeout / 2) => Error::invalid(
                "tokio's clock is paused, so the connect timeout passed before a packet could arrive; leave `start_paused` out, and test with the server's `manual_clock`",
            ),
            error => error,
        })
    }

    async fn find_server(&self) -> Result<Link, Error> {
        let (mut search, started, mut cause) =
            (HostSearch::new(&self.dialer, Pace::Patient), Instant::now(), None);
        while started.elapsed() < self.dialer.timeout.saturating_add(self.dialer.allowance())
            && let Some(found) = self
                .dialer
                .within(self.dialer.timeout.saturating_sub(started.elapsed()), search.next())
                .await
        {
            let connection = match found {
                Err(error) if error == self.dialer.no_answer() => continue,
                found => found?,
            };
            cause = Some(match search.greet(connection, &self.greeting).await {
                Ok(link) => return Ok(link),
                Err(Refusal::NotLeader { why, .. }) => self.dialer.no_leader(&why),
                // The server may have stopped leading, or its refusal may have been lost.
                Err(Refusal::Failed(error @ Error::Unreachable { .. })) => error,
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Forgotten) => {
                    return Err(Error::protocol("it claims to have forgotten a new client"));
                }
            });
        }
        Err(cause.unwrap_or_else(|| match search.failure() {
            failure if failure == self.dialer.no_answer() && !self.dialer.allowance().is_zero() => {
                self.dialer.too_slow()
            }
            failure => failure,
        }))
    }

    fn welcome(&mut self, link: &mut Link) {
        (self.greeting.0.resume, self.lost_at) = (true, None);
        if let Some(ServerMessage::Knows(features)) = link.first.first() {
            self.server_knows = *features;
        }
        self.session.receive(link.first.drain(..));
        self.session.set_round_trip(link.connection.min_rtt());
        self.session.note_new_connection();
    }

    fn learn_of_members(&self) {
        self.dialer.learn(&self.session.take_members());
    }

    fn search(&self) -> HostSearch {
        self.learn_of_members();
        HostSearch::new(&self.dialer, Pace::Eager)
    }

    async fn run(mut self, link: Option<Link>) {
        let (session, dialer) = (Arc::clone(&self.session), Arc::clone(&self.dialer));
        // Dropping the link closes its connection.
        tokio::select! {
            never = self.stay_connected(link) => match never {},
            () = session.ended() => {}
            () = close_gets_stuck(&session, &dialer) => {}
        }
    }

    async fn stay_connected(&mut self, link: Option<Link>) -> Infallible {
        let mut link = match link {
            Some(link) => link,
            None => self.reconnect(None, self.dialer.no_answer()).await,
        };
        loop {
            let (connection, transfers) = (link.connection.clone(), link.transfers.clone());
            // In a task of its own, each message does not also poll the timers and watches here.
            let mut carrier = Task(tokio::spawn(exchange(Arc::clone(&self.session), link)));
            let (replacement, cause) = tokio::select! {
                Ok(Err(error)) = &mut carrier.0 => (None, self.explain(&connection, error)),
                replacement = self.replace_when_silent(&connection, &transfers) => match replacement {
                    Ok(other) => (Some(other), self.dialer.no_answer()),
                    Err(cause) => (None, cause),
                },
            };
            self.session.set_connected(false);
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
    async fn replace_when_silent(
        &mut self,
        connection: &Connection,
        transfers: &Transfers,
    ) -> Result<Connection, Error> {
        let mut watch = SilenceWatch::new(connection, self.server_knows.includes(Features::PULSE));
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut redial = None;
        loop {
            tokio::select! {
                _ = ticks.tick() => {}
                attempt = next_attempt(&mut redial) => match attempt {
                    Ok(other) if !transfers.any() || watch.is_past_grace(&other) => return Ok(other),
                    Ok(_) | Err(Error::Unreachable { .. }) => continue,
                    Err(refusal) => return Err(refusal),
                },
            }
            if let Some(round_trip) = watch.tick(self.session.tick(PING_TICKS)) {
                self.dialer.note_round_trip(round_trip);
                self.session.set_round_trip(connection.min_rtt());
                self.session.note_heard();
            }
            self.session.set_connected(!watch.is_silent() && !watch.is_only_acknowledged());
            if watch.is_silent() {
                self.learn_of_members();
                redial.get_or_insert_with(|| self.search());
                self.give_up_overdue(&self.dialer.no_answer());
            } else if watch.is_only_acknowledged() {
                // Another connection to a sole server would fare no better, and could not carry renewals.
                if server_kind(connection) == Some(ServerKind::Member) {
                    return Err(self.dialer.does_not_work());
                }
                redial = None;
                self.give_up_overdue(&self.dialer.does_not_work());
            } else {
                (redial, self.lost_at) = (None, None);
            }
        }
    }

    async fn reconnect(&mut self, mut connection: Option<Connection>, mut cause: Error) -> Link {
        let mut redial = self.search();
        loop {
            let greeting = self.greeting.clone();
            let outcome = {
                let mut attempt = pin!(async {
                    let connection = match connection.take() {
                        Some(connection) => connection,
                        None => redial.next().await?,
                    };
                    redial.greet(connection, &greeting).await
                });
                loop {
                    self.learn_of_members();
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
                Err(Refusal::NotLeader { why, .. }) => cause = self.dialer.no_leader(&why),
                Err(Refusal::Forgotten) => {
                    self.session.forgotten();
                    // Under the old id, a lost Welcome could make a resend look welcome.
                    (self.greeting.0.client, self.greeting.0.resume) = (ClientId(random()), false);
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

/// Ends once the session is closing, and nothing has come from the server for too long.
async fn close_gets_stuck(session: &Session, dialer: &Dialer) {
    session.closing().await;
    let (mut heard, mut waited) = (session.times_heard(), Duration::ZERO);
    while waited
        < dialer.allowance()
            + if session.has_unconfirmed() { CLOSE_UNCONFIRMED } else { CLOSE_CONFIRMED }
    {
        sleep(TICK).await;
        let before = std::mem::replace(&mut heard, session.times_heard());
        waited = if heard == before { waited + TICK } else { Duration::ZERO };
    }
}

async fn exchange(session: Arc<Session>, link: Link) -> Result<Infallible, LinkError> {
    let (Link { mut sender, mut receiver, .. }, mut outgoing) = (link, Vec::new());
    let sending = poll_fn(|context| {
        loop {
            let is_drained = session.poll_outgoing(context, &mut outgoing).is_pending();
            // With no other call open, it has at most dropped calls to overtake, and can wait for those.
            let is_alone =
                matches!(outgoing[..], [ClientMessage::Acknowledge(..), ClientMessage::Call(..)])
                    && session.open_calls() == 1;
            if is_alone {
                sender.push_on_main(outgoing.remove(0));
            }
            sender.push_all(&mut outgoing);
            sender.poll_flush(context)?;
            if is_drained {
                return Poll::Pending;
            }
        }
    });
    session
        .pump(sending, async move |batch| receiver.receive(batch, Reading::Everything).await)
        .await
}

async fn next_attempt(redial: &mut Option<HostSearch>) -> Result<Connection, Error> {
    match redial {
        Some(redial) => redial.next().await,
        None => std::future::pending().await,
    }
}
