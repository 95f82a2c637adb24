//! This member's connections to the others, and what it last heard on each.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use quinn::Connection;
use serde::de::DeserializeOwned;
use space_client::net::{alpn, close};
use space_core::text::printable;
use space_core::wire::CloseCode;
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{MissedTickBehavior, interval};

use super::dial::{MemberDialer, NO_ANSWER, Resolver};
use super::report::{Progress, Report};
use super::timing::{HEARTBEAT, silence};
use super::wire::{self, Fault, Request};
use crate::engine::persistence::Format;
use crate::journal::raft::{Address, LogId, MemberId, Vote};
use crate::net::MEMBER_ALPNS;

/// The most calls that wait for one member's Raft. More could use up the streams that pings need.
const CALLS: usize = 32;
/// The most pings that one member has yet to answer. More would only add to its load.
const PINGS: usize = 8;

pub struct MemberLink {
    pub id: MemberId,
    address: Address,
    state: Mutex<LinkState>,
    calls: Semaphore,
}

/// Two, so that what is small and urgent never waits behind entries.
#[derive(Clone)]
pub struct Connections {
    pub control: Connection,
    pub data: Connection,
}

/// A member that is in reach.
#[derive(Clone)]
pub struct Contact {
    pub connections: Connections,
    pub report: Report,
    /// When the ping was sent that this answers.
    pub asked: Instant,
}

pub struct LinkState {
    /// Or why it is out of reach.
    pub contact: Result<Contact, String>,
    logged_fault: Option<String>,
    /// The last entry that it has confirmed to this member, as the leader with this vote.
    matched: Option<(Vote, LogId)>,
    /// The index of the last snapshot that it was being sent.
    pub snapshot: Option<u64>,
    progress: Option<Progress>,
    /// It has lost what it had confirmed. That is for good.
    pub is_damaged: bool,
    /// The newest format that it could read when it was last reached.
    pub reads: Format,
}

impl LinkState {
    pub fn matched(&self, vote: Vote) -> Option<LogId> {
        self.matched.filter(|(under, _)| *under == vote).map(|(_, id)| id)
    }

    pub fn note_matched(&mut self, vote: Vote, last: Option<LogId>) {
        self.matched = last.max(self.matched(vote)).map(|id| (vote, id));
    }
}

impl MemberLink {
    pub fn state(&self) -> MutexGuard<'_, LinkState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A damaged member gets nothing from Raft, so that it counts toward no majority.
    pub fn connections(&self) -> Result<Connections, Fault> {
        match &*self.state() {
            LinkState { is_damaged: true, .. } => Err("it has lost entries".into()),
            LinkState { contact: Ok(contact), .. } => Ok(contact.connections.clone()),
            LinkState { contact: Err(fault), .. } => Err(fault.clone().into()),
        }
    }

    /// For a small request. It lasts until the answer, or until the member is out of reach.
    pub async fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Fault> {
        let _place = self.calls.try_acquire()?;
        wire::call(&self.connections()?.control, request).await
    }

    pub fn note_damage(&self) {
        if !std::mem::replace(&mut self.state().is_damaged, true) {
            tracing::error!(member = %self.id, "a member has lost entries that it had confirmed, as when its folder is put back from a copy; remove it, and add a new one");
        }
    }

    async fn keep_up(self: Arc<Self>, dialer: MemberDialer) {
        let (mut resolver, mut began) = (Resolver::new(self.address.clone()), Instant::now());
        let mut connected = self.connect(&mut resolver, &dialer).await;
        loop {
            connected = match connected {
                Ok(connections) => {
                    let next = self.use_until_replaced(&connections, &mut resolver, &dialer).await;
                    close(&connections.control, CloseCode::Done, "");
                    close(&connections.data, CloseCode::Done, "");
                    next
                }
                Err(fault) => {
                    self.note_fault(&fault.to_string());
                    dialer.pause(began).await;
                    began = Instant::now();
                    self.connect(&mut resolver, &dialer).await
                }
            };
        }
    }

    /// A silent member may only be overloaded, and would then be slower still to take new connections.
    /// So the old ones stay until those are there.
    async fn use_until_replaced(
        &self,
        connections: &Connections,
        resolver: &mut Resolver,
        dialer: &MemberDialer,
    ) -> Result<Connections, Fault> {
        let mut pings = JoinSet::new();
        loop {
            self.ping_until_silent(connections, &mut pings).await?;
            self.note_fault(NO_ANSWER);
            tokio::select! {
                biased;
                Some(answer) = pings.join_next() => self.note_answer(answer??),
                replacement = self.connect(resolver, dialer) => return replacement,
            }
        }
    }

    async fn connect(
        &self,
        resolver: &mut Resolver,
        dialer: &MemberDialer,
    ) -> Result<Connections, Fault> {
        let addresses = resolver.resolve().await?;
        let dial = || dialer.dial(self.id, &addresses);
        let (control, data) = tokio::try_join!(dial(), dial())?;
        let is_new = alpn(&control).as_deref() == Some(MEMBER_ALPNS[0]);
        self.state().reads = if is_new { Format::V2 } else { Format::V1 };
        Ok(Connections { control, data })
    }

    /// Silence is counted in pings, so that a stall of this process does not look like one.
    async fn ping_until_silent(
        &self,
        connections: &Connections,
        pings: &mut JoinSet<Result<Contact, Fault>>,
    ) -> Result<(), Fault> {
        let (mut ticks, mut unanswered) = (interval(HEARTBEAT), 0);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                closed = connections.control.closed() => return Err(closed.into()),
                closed = connections.data.closed() => return Err(closed.into()),
                Some(answer) = pings.join_next() => {
                    self.note_answer(answer??);
                    unanswered = 0;
                }
                _ = ticks.tick() => {
                    if HEARTBEAT * unanswered >= silence(connections.control.rtt()) - HEARTBEAT / 2 {
                        return Ok(());
                    }
                    unanswered += 1;
                    if pings.len() < PINGS {
                        pings.spawn(ping(connections.clone()));
                    }
                }
            }
        }
    }

    fn note_fault(&self, fault: &str) {
        let (fault, mut state) = (printable(fault), self.state());
        state.contact = Err(fault.clone());
        if state.logged_fault.replace(fault.clone()).as_ref() != Some(&fault) {
            tracing::warn!(member = %self.id, address = self.address.0, "cannot reach a member: {fault}");
        }
    }

    fn note_answer(&self, contact: Contact) {
        if self.state().contact.as_ref().is_ok_and(|newer| newer.asked > contact.asked) {
            return;
        }
        if let Some(progress) = contact.report.vitals.as_ref().map(|vitals| vitals.progress) {
            let before = self.state().progress.replace(progress);
            if before.is_some_and(|before| progress.has_lost(before)) {
                self.note_damage();
            }
        }
        let mut state = self.state();
        state.logged_fault = None;
        if std::mem::replace(&mut state.contact, Ok(contact)).is_err() {
            tracing::info!(member = %self.id, address = self.address.0, "reached a member");
        }
    }
}

async fn ping(connections: Connections) -> Result<Contact, Fault> {
    let asked = Instant::now();
    let (pong, vitals) = wire::call_extended(&connections.control, &Request::Ping).await?;
    Ok(Contact { connections, report: Report { pong, vitals }, asked })
}

impl Contact {
    pub fn round_trip(&self) -> Duration {
        self.connections.control.rtt()
    }
}

pub struct MemberLinks {
    pub dialer: MemberDialer,
    links: Mutex<BTreeMap<MemberId, (Arc<MemberLink>, AbortHandle)>>,
    /// Set while Raft takes this member for the leader, but it is not fit to be. Its messages would keep
    /// the others from electing one that is.
    pub is_muted: AtomicBool,
}

impl MemberLinks {
    pub fn new(dialer: MemberDialer) -> Self {
        Self { dialer, links: Mutex::default(), is_muted: AtomicBool::new(false) }
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<MemberId, (Arc<MemberLink>, AbortHandle)>> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get_or_start(&self, id: MemberId, address: &Address) -> Arc<MemberLink> {
        let start = || {
            let state = LinkState {
                contact: Err(NO_ANSWER.to_owned()),
                logged_fault: None,
                matched: None,
                snapshot: None,
                progress: None,
                is_damaged: false,
                reads: Format::V1,
            };
            let link = Arc::new(MemberLink {
                id,
                address: address.clone(),
                state: state.into(),
                calls: Semaphore::new(CALLS),
            });
            let keep_up = Arc::clone(&link).keep_up(self.dialer.clone());
            (link, tokio::spawn(keep_up).abort_handle())
        };
        Arc::clone(&self.lock().entry(id).or_insert_with(start).0)
    }

    pub fn get(&self, id: MemberId) -> Option<Arc<MemberLink>> {
        self.lock().get(&id).map(|(link, _)| Arc::clone(link))
    }

    pub fn all(&self) -> Vec<Arc<MemberLink>> {
        self.lock().values().map(|(link, _)| Arc::clone(link)).collect()
    }

    /// The newest format that all the other members are known to read.
    pub fn common_format(&self) -> Format {
        self.lock().values().map(|(link, _)| link.state().reads).min().unwrap_or(Format::NEWEST)
    }

    pub fn retain(&self, is_member: impl Fn(&MemberId) -> bool) {
        for (_, (link, task)) in self.lock().extract_if(.., |id, _| !is_member(id)) {
            task.abort();
            link.state().contact = Err("it is no member".to_owned());
        }
    }
}
