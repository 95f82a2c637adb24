//! What a client remembers across connections, shared by its callers and its transport.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use space_core::ids::LeaseId;
use space_core::routing::Partition;
use space_core::transaction_key::KeySeed;
use space_core::wire::{
    ClientMessage, Features, Grant, Introduction, Op, ServerMessage, Span, Welcome,
};
use space_core::{Error, SpaceId, TransactionId};
use tokio::sync::watch;

use super::calls::{Calls, Phase};
use super::spread::Spread;
use super::wake_batch::WakeBatch;
use crate::random::random;

/// A client's open calls, and the messages that it owes the server.
#[derive(Debug)]
pub struct Session {
    shared: Mutex<Shared>,
    put_off: Arc<WakeBatch>,
    phase: watch::Sender<Phase>,
    is_connected: AtomicBool,
    times_connected: AtomicU64,
    /// In how many ticks something has come from the server.
    times_heard: AtomicU64,
    /// Those that this client has begun, and has not yet asked to end.
    open_transactions: AtomicUsize,
    key_seed: KeySeed,
    has_named_tokens: AtomicBool,
    is_sole: AtomicBool,
    guide: OnceLock<(Weak<Self>, Partition)>,
}

impl Default for Session {
    fn default() -> Self {
        let key_seed = KeySeed(random());
        Self {
            shared: Mutex::new(Shared {
                calls: Calls::new(key_seed),
                transport: None,
                has_given_way: false,
            }),
            put_off: Arc::default(),
            phase: Default::default(),
            is_connected: false.into(),
            times_connected: 0.into(),
            times_heard: 0.into(),
            open_transactions: 0.into(),
            key_seed,
            has_named_tokens: false.into(),
            is_sole: false.into(),
            guide: OnceLock::new(),
        }
    }
}

#[derive(Debug)]
struct Shared {
    calls: Calls,
    transport: Option<Waker>,
    /// Whether the transport has let woken callers go first, since it last sent.
    has_given_way: bool,
}

/// Dropping it wakes the transport, outside the lock, if there is something to send.
pub(super) struct CallerGuard<'a>(Option<MutexGuard<'a, Shared>>);

impl Deref for CallerGuard<'_> {
    type Target = Calls;

    #[inline]
    fn deref(&self) -> &Calls {
        &self.0.as_ref().expect(HELD).calls
    }
}

impl DerefMut for CallerGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Calls {
        &mut self.0.as_mut().expect(HELD).calls
    }
}

const HELD: &str = "it holds the lock until it is dropped";

impl Drop for CallerGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let wanted = self
            .0
            .take()
            .filter(|shared| shared.transport.is_some() && shared.calls.has_outgoing());
        wanted.and_then(|mut shared| shared.transport.take()).into_iter().for_each(Waker::wake);
    }
}

impl Session {
    #[inline]
    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For changes that end no call and no phase, as a caller's own steps are.
    #[inline]
    pub(super) fn lock_for_caller(&self) -> CallerGuard<'_> {
        CallerGuard(Some(self.lock()))
    }

    /// Changes the calls, then wakes whoever that concerns, outside the lock.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Calls) -> T) -> T {
        self.put_off.flush();
        self.update_and(change, |callers| callers.drain(..).for_each(Waker::wake))
    }

    fn update_and<T>(
        &self,
        change: impl FnOnce(&mut Calls) -> T,
        wake_callers: impl FnOnce(&mut Vec<Waker>),
    ) -> T {
        let mut shared = self.lock();
        let before = shared.calls.phase();
        let result = change(&mut shared.calls);
        let callers = shared.calls.take_wakers();
        let transport = if shared.calls.has_outgoing() { shared.transport.take() } else { None };
        let after = shared.calls.phase();
        drop(shared);
        if after != before {
            self.phase.send_modify(|phase| *phase = after.max(*phase));
        }
        if let Some(mut callers) = callers {
            wake_callers(&mut callers);
            self.lock().calls.reuse_wakers(callers);
        }
        if let Some(transport) = transport {
            transport.wake();
        }
        result
    }

    pub(crate) fn take_reserved(&self, lease: Span) -> Option<(SpaceId, Grant, Instant)> {
        let mut calls = self.lock_for_caller();
        let (grant, now) = calls.take_reserved(lease)?;
        Some((calls.welcome()?.space, grant, now))
    }

    pub(crate) fn take_spare(&self, lease: Span) -> Option<(SpaceId, Grant)> {
        let mut calls = self.lock_for_caller();
        Some((calls.welcome()?.space, calls.take_spare(lease)?))
    }

    pub(crate) fn set_round_trip(&self, least: Duration) {
        self.lock().calls.reserve.round_trip = least;
    }

    pub(crate) fn server_knows(&self, features: Features) -> bool {
        self.lock().calls.server_knows().includes(features)
    }

    pub(crate) fn return_spare(&self, unused: Grant) {
        let calls = &mut self.lock().calls;
        if calls.welcome().is_some_and(|welcome| welcome.epoch == unused.id.epoch) {
            calls.reserve.put_back(unused);
        }
    }

    /// Whether its server is known to be no partition.
    #[inline]
    pub(crate) fn is_sole(&self) -> bool {
        self.is_sole.load(Relaxed)
    }

    pub(crate) fn spread(&self) -> Spread {
        self.lock().calls.spread.clone()
    }

    /// Waits until a server has said whether it is a partition, as a call would wait for it.
    /// Dropping the future changes nothing.
    pub(crate) async fn meet(&self) -> Result<(), Error> {
        if self.spread() != Spread::Unknown {
            return Ok(());
        }
        // Every server and token allows this, and its reply follows the map.
        let answer = self.call(Op::Renew { leases: Vec::new(), duration: Span::ZERO }).await;
        match answer {
            _ if self.spread() != Spread::Unknown => Ok(()),
            Ok(_) => Err(Error::protocol("it is a partition, but has sent no map")),
            Err(error) => Err(error),
        }
    }

    /// What each of its connections says after the `Hello`.
    pub fn introduction(&self, name: Option<String>) -> Introduction {
        Introduction { knows: Features::KNOWN, name, key_seed: Some(self.key_seed) }
    }

    /// For the id of a transaction that this client has begun.
    pub(crate) fn add_key(&self, id: TransactionId) -> TransactionId {
        id.with_key_from(self.key_seed)
    }

    pub(crate) fn has_named_tokens(&self) -> bool {
        self.has_named_tokens.load(Relaxed)
    }

    pub(crate) fn open_calls(&self) -> usize {
        self.lock().calls.len()
    }

    /// Makes a call whose result nobody waits for. False after a close, when the server ends this
    /// client's transactions and registrations by itself.
    pub(crate) fn detach(&self, op: Op) -> bool {
        self.update(|calls| calls.open(op, Vec::new(), None)).is_ok()
    }

    pub(crate) fn set_kept_alive(&self, lease: LeaseId, is_kept_alive: bool) {
        let leases = &mut self.lock().calls.kept_alive;
        if is_kept_alive { leases.add(lease) } else { leases.remove(lease) }
    }

    /// The cluster's members, if the server has named them since the last call, or its guide has heard of new ones.
    pub(crate) fn take_members(&self) -> Vec<String> {
        let mut members = self.relocated().map_or_else(Vec::new, |partition| partition.addresses);
        members.append(&mut self.lock().calls.members);
        members
    }

    /// Lets a session with a partition find it through another, if it misses a change of members.
    pub(crate) fn set_guide(&self, guide: &Arc<Self>, partition: Partition) {
        self.guide.get_or_init(|| (Arc::downgrade(guide), partition));
    }

    fn relocated(&self) -> Option<Partition> {
        let (guide, first) = self.guide.get()?;
        let map = guide.upgrade()?.lock().calls.latest_map.clone()?;
        map.partitions().iter().find(|now| now.space == first.space && *now != first).cloned()
    }

    /// `None` until a server has first been reached.
    pub(crate) fn welcome(&self) -> Option<Welcome> {
        self.lock().calls.welcome()
    }

    /// Refuses new calls, gives back open takes, and says goodbye.
    pub fn begin_close(&self) {
        self.update(Calls::begin_close);
    }

    pub(crate) fn is_open(&self) -> bool {
        self.lock().calls.phase() == Phase::Open
    }

    pub(crate) fn has_unconfirmed(&self) -> bool {
        self.open_transactions.load(Relaxed) > 0 || self.lock().calls.has_unconfirmed()
    }

    pub(crate) fn set_connected(&self, is_connected: bool) {
        self.is_connected.store(is_connected, Relaxed);
    }

    pub fn note_new_connection(&self) {
        let calls = &mut self.lock().calls;
        calls.note_greeted();
        self.is_sole.store(calls.spread == Spread::Sole, Relaxed);
        self.set_connected(true);
        self.times_connected.fetch_add(1, Relaxed);
    }

    #[cfg(feature = "schedule")]
    pub(crate) fn times_connected(&self) -> u64 {
        self.times_connected.load(Relaxed)
    }

    /// As `is_connected`, but by what is known already.
    pub(crate) fn was_last_heard(&self) -> bool {
        self.is_connected.load(Relaxed)
    }

    /// Asking has an idle client ping, so that a server that has gone is soon noticed.
    pub(crate) fn is_connected(&self) -> bool {
        let calls = &mut self.lock().calls;
        calls.is_probing = true;
        calls.phase() == Phase::Open && self.is_connected.load(Relaxed)
    }

    pub(crate) fn note_heard(&self) {
        self.lock().calls.is_probing = false;
        self.times_heard.fetch_add(1, Relaxed);
    }

    pub(crate) fn times_heard(&self) -> u64 {
        self.times_heard.load(Relaxed)
    }

    pub(crate) fn note_transaction_begun(&self) {
        self.open_transactions.fetch_add(1, Relaxed);
    }

    pub(crate) fn note_transaction_ended(&self) {
        self.open_transactions.fetch_sub(1, Relaxed);
    }

    pub(crate) fn is_close_confirmed(&self) -> bool {
        self.lock().calls.is_close_confirmed(self.open_transactions.load(Relaxed) > 0)
    }

    pub(crate) async fn closing(&self) {
        self.reached(Phase::Closing).await;
    }

    /// Waits until the session is over. Dropping this changes nothing.
    pub async fn ended(&self) {
        self.reached(Phase::Ended).await;
    }

    async fn reached(&self, wanted: Phase) {
        // This fails only when the sender is gone, and `self` holds it.
        let _ = self.phase.subscribe().wait_for(|phase| *phase >= wanted).await;
    }

    /// Moves what is to be sent into `outgoing`, as soon as there is something.
    pub fn poll_outgoing(
        &self,
        context: &Context<'_>,
        outgoing: &mut Vec<ClientMessage>,
    ) -> Poll<()> {
        let mut shared = self.lock();
        if !shared.calls.has_outgoing() {
            shared.transport = Some(context.waker().clone());
            return Poll::Pending;
        }
        // On a runtime with several threads, each caller would otherwise get a packet of its own.
        if shared.calls.has_woken_callers() && !std::mem::replace(&mut shared.has_given_way, true) {
            drop(shared);
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        shared.has_given_way = false;
        shared.calls.take_outgoing(outgoing);
        let refused = shared.calls.take_wakers();
        drop(shared);
        refused.into_iter().flatten().for_each(Waker::wake);
        Poll::Ready(())
    }

    /// Handles messages from the server.
    pub fn receive(&self, incoming: impl IntoIterator<Item = ServerMessage>) {
        self.receive_from(&mut Vec::from_iter(incoming), None);
    }

    /// The same, but it leaves any others in their places, since moving them first would cost as much
    /// again. `then` is woken after their callers.
    pub(super) fn receive_from(&self, incoming: &mut [ServerMessage], mut then: Option<&Waker>) {
        let receive = |calls: &mut Calls| {
            incoming.iter_mut().for_each(|message| calls.receive_from(message));
            self.has_named_tokens.store(calls.has_named_tokens, Relaxed);
            calls.reserve.note_reply();
        };
        self.update_and(receive, |callers| {
            if !WakeBatch::is_worthwhile(callers.len()) {
                return callers.drain(..).for_each(Waker::wake);
            }
            // tokio runs the last that is woken first.
            then.take().inspect(|then| callers.insert(callers.len() - 1, Waker::clone(then)));
            self.put_off.wake_soon(callers);
        });
        then.into_iter().for_each(Waker::wake_by_ref);
    }

    /// Sends what has been put off, and a ping after `ping_ticks` quiet ticks. True if calls are open.
    pub fn tick(&self, ping_ticks: u32) -> bool {
        self.update(|calls| calls.tick(ping_ticks))
    }

    /// What `tick` is while there is no connection.
    pub(crate) fn stamp_unsent(&self) {
        self.update(Calls::stamp_unsent);
    }

    /// Fails the unanswered calls whose age is `overdue`.
    pub(crate) fn give_up(&self, cause: &Error, overdue: impl Fn(Duration) -> bool) {
        self.update(|calls| calls.give_up(cause, overdue));
    }

    /// Fails the calls that may have taken effect on a server that has since forgotten this client.
    pub(crate) fn forgotten(&self) {
        self.update(Calls::forgotten);
    }

    /// Fails all calls, now and later: nothing will carry them any more.
    pub fn end(&self) {
        self.update(Calls::end);
    }
}
