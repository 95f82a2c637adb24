//! Dials every host that may have the space, and gives the connections in the order of their coming.
//!
//! Only a greeting tells a cluster's leader from the others, so none may be crowded out by one that
//! answers sooner.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use quinn::Connection;
use space_core::Error;
use space_core::wire::ServerKind;
use tokio::task::JoinSet;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval};

use super::dial::{Dialer, Greeting, Link, Refusal, server_kind};
use crate::url::Host;

const REDIAL: Duration = Duration::from_millis(400);
/// How long one of several hosts may at first keep a greeting, and so hold up the others.
const GREETING: Duration = Duration::from_millis(900);

/// How long a sole server waits for the other hosts, which may show that the URL is a cluster's.
const DOUBT: Duration = Duration::from_millis(750);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    /// One attempt at a time for each host, so that a crowd of new clients does not multiply.
    Patient,
    /// QUIC backs off between its own tries. Starting afresh finds a restarted server sooner.
    Eager,
}

pub(crate) struct HostSearch {
    dialer: Arc<Dialer>,
    pace: Pace,
    greeting: Duration,
    began: Instant,
    starts: Interval,
    attempts: JoinSet<(Host, Result<Connection, Error>)>,
    /// A host for each attempt.
    dialling: Vec<Host>,
    ready: VecDeque<(Host, Connection)>,
    /// Of the hosts whose last attempt has failed.
    failures: Vec<(Host, Error)>,
}

impl HostSearch {
    pub fn new(dialer: &Arc<Dialer>, pace: Pace) -> Self {
        let mut starts = interval(REDIAL);
        starts.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            dialer: Arc::clone(dialer),
            pace,
            greeting: GREETING,
            began: Instant::now(),
            starts,
            attempts: JoinSet::new(),
            dialling: Vec::new(),
            ready: VecDeque::new(),
            failures: Vec::new(),
        }
    }

    /// The next connection, or why not once every host has failed. Dropping this loses nothing.
    pub async fn next(&mut self) -> Result<Connection, Error> {
        loop {
            while let Some(ended) = self.attempts.try_join_next() {
                ended.into_iter().for_each(|attempt| self.note(attempt));
            }
            if let Some(connection) = self.next_ready() {
                return Ok(connection);
            }
            if self
                .dialer
                .hosts()
                .iter()
                .all(|host| self.failures.iter().any(|(failed, _)| failed == host))
            {
                let failure = self.failure();
                self.failures.clear();
                return Err(failure);
            }
            tokio::select! {
                Some(Ok(attempt)) = self.attempts.join_next() => self.note(attempt),
                _ = self.starts.tick() => self.start(self.dialer.hosts()),
            }
        }
    }

    fn next_ready(&mut self) -> Option<Connection> {
        self.ready.retain(|(host, connection)| self.dialer.check_belongs(host, connection).is_ok());
        let is_sole = |connection| server_kind(connection) == Some(ServerKind::Sole);
        let is_no_member = |host: &Host| {
            self.failures.iter().any(|(failed, _)| failed == host)
                || self.ready.iter().any(|(other, connection)| other == host && is_sole(connection))
        };
        let may_be_sole = self.began.elapsed()
            >= (DOUBT + self.dialer.allowance() / 4).min(self.dialer.timeout / 2)
            || self.dialer.hosts().iter().all(is_no_member);
        let first =
            self.ready.iter().position(|(_, connection)| may_be_sole || !is_sole(connection))?;
        self.ready.remove(first).map(|(_, connection)| connection)
    }

    /// A host may have died since its handshake, or may only be slow. So each wait in vain makes the next longer.
    pub async fn greet(
        &mut self,
        connection: Connection,
        greeting: &Greeting,
    ) -> Result<Link, Refusal> {
        let is_alone = self.dialer.hosts().len() == 1;
        let limit = if is_alone {
            self.dialer.timeout.saturating_add(self.dialer.allowance())
        } else {
            self.dialer.timeout.min(self.greeting) + self.dialer.allowance() / 4
        };
        let outcome = self.dialer.greet(connection, greeting, limit).await;
        match &outcome {
            Err(Refusal::NotLeader { members, .. }) => self.learn(members),
            Err(Refusal::Failed(error)) if *error == self.dialer.too_slow() => {
                self.greeting =
                    self.greeting.saturating_add(self.greeting / 2).min(self.dialer.timeout)
            }
            _ => {}
        }
        outcome
    }

    /// Dials at once the members that a refusal has named, if they are new.
    fn learn(&mut self, members: &[String]) {
        let known = self.dialer.hosts();
        self.dialer.learn(members);
        self.start(self.dialer.hosts().into_iter().filter(|host| !known.contains(host)).collect());
    }

    /// The most telling failure so far.
    pub fn failure(&self) -> Error {
        let mut failures = self.failures.iter().map(|(_, error)| error);
        let refusal = failures.clone().find(|error| !matches!(error, Error::Unreachable { .. }));
        let telling = failures.find(|error| **error != self.dialer.no_answer());
        refusal.or(telling).cloned().unwrap_or_else(|| self.dialer.no_answer())
    }

    fn start(&mut self, hosts: Vec<Host>) {
        for host in hosts {
            if self.pace == Pace::Eager || !self.dialling.contains(&host) {
                self.dialling.push(host.clone());
                let attempt = Arc::clone(&self.dialer).dial(host.clone());
                self.attempts.spawn(async move { (host, attempt.await) });
            }
        }
    }

    fn note(&mut self, (host, outcome): (Host, Result<Connection, Error>)) {
        self.dialling
            .iter()
            .position(|other| *other == host)
            .map(|position| self.dialling.swap_remove(position));
        self.failures.retain(|(other, _)| *other != host);
        match (outcome, self.ready.iter_mut().find(|(other, _)| *other == host)) {
            (Ok(newer), Some((_, waiting))) => *waiting = newer,
            (Ok(connection), None) => self.ready.push_back((host, connection)),
            (Err(error), _) => self.failures.push((host, error)),
        }
    }
}
