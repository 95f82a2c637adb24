//! This server as a client of the servers whose transactions it takes part in.
//!
//! It dials only the peers that its operator has configured, and the other partitions of its space. It knows a
//! manager by its identity.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use space_client::net::Pin;
use space_client::{Error, Space, SpaceId, SpaceUrl};
use space_core::wire::{Failure, Op, ParticipantName, Reply};
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, sleep_until, timeout_at};

use crate::engine::transactions::{Query, QueryPurpose};
use crate::runtime::EngineDriver;

/// How long a call waits for a peer that is out of reach, or has yet to be reached for the first
/// time. The engine repeats what must get through.
const PATIENCE: Duration = Duration::from_secs(4);

/// Keeps calls that fail at once from being repeated in a tight loop.
const PAUSE: Duration = Duration::from_millis(200);

/// How soon another partition is dialled at its new addresses.
const RELOCATION: Duration = Duration::from_secs(1);

struct Peer {
    url: SpaceUrl,
    /// Each of its partitions, or why it has never been reached.
    parts: Result<Vec<(SpaceId, Space)>, String>,
    attendant: AbortHandle,
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.attendant.abort();
    }
}

/// Logs what is wrong with a peer, but only when that changes.
#[derive(Clone)]
struct Faults {
    peer: String,
    last: Option<Error>,
}

impl Faults {
    fn report(&mut self, fault: Option<&Error>) {
        match (fault, self.last.as_ref() == fault) {
            (Some(error), false) => {
                tracing::warn!(peer = self.peer, %error, "cannot use a peer; trying on")
            }
            (None, false) => tracing::info!(peer = self.peer, "a peer can be used again"),
            (_, true) => {}
        }
        self.last = fault.cloned();
    }
}

struct Peers {
    driver: Rc<EngineDriver>,
    own: SpaceId,
    peers: RefCell<Vec<Peer>>,
    reached: Notify,
}

/// Carries the engine's queries, and fetches its peers' demands, until this is dropped. All
/// partitions of a space have one pin.
pub async fn carry_queries(
    driver: &Rc<EngineDriver>,
    mut queries: mpsc::UnboundedReceiver<Query>,
    mut urls: watch::Receiver<Vec<SpaceUrl>>,
    own_pin: Option<Pin>,
) -> Infallible {
    let peers = Rc::new(Peers {
        driver: Rc::clone(driver),
        own: driver.welcome().space,
        peers: RefCell::default(),
        reached: Notify::new(),
    });
    let (mut tasks, is_partition) = (JoinSet::new(), driver.layout().is_some());
    let mut ticks = interval(RELOCATION);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    urls.mark_changed();
    loop {
        tokio::select! {
            // A call that was made after `add_peer` returned must not overtake the change.
            biased;
            Ok(()) = urls.changed() => peers.follow(&urls.borrow_and_update(), own_pin, &mut tasks),
            _ = ticks.tick(), if is_partition => peers.follow(&urls.borrow(), own_pin, &mut tasks),
            Some(_) = tasks.join_next() => {}
            Some(query) = queries.recv() => drop(tasks.spawn_local(Rc::clone(&peers).carry(query))),
            else => std::future::pending().await,
        }
    }
}

impl Peers {
    fn follow(self: &Rc<Self>, configured: &[SpaceUrl], pin: Option<Pin>, tasks: &mut JoinSet<()>) {
        let partitions = self.other_partitions(pin);
        let mut peers = self.peers.borrow_mut();
        peers.retain(|peer| configured.contains(&peer.url) || partitions.contains(&peer.url));
        for url in configured.iter().chain(&partitions) {
            if peers.iter().all(|peer| peer.url != *url) {
                let attendant = tasks
                    .spawn_local(Rc::clone(self).attend(url.clone(), partitions.contains(url)));
                let parts = Err(format!("{} has not answered yet", url.address()));
                peers.push(Peer { parts, url: url.clone(), attendant });
            }
        }
    }

    fn other_partitions(&self, pin: Option<Pin>) -> Vec<SpaceUrl> {
        let Some(layout) = self.driver.layout() else { return Vec::new() };
        let others = layout.map.partitions().iter().filter(|partition| partition.space != self.own);
        others
            .filter_map(|other| SpaceUrl::from_parts(&layout.token.0, &other.addresses, pin).ok())
            .collect()
    }

    fn set(&self, url: &SpaceUrl, parts: Result<Vec<(SpaceId, Space)>, String>) {
        if let Some(peer) = self.peers.borrow_mut().iter_mut().find(|peer| peer.url == *url) {
            peer.parts = parts;
        }
    }

    /// Connects, however long that takes, and then fetches the peer's demands for good.
    async fn attend(self: Rc<Self>, url: SpaceUrl, is_own_partition: bool) {
        let mut faults = Faults { peer: url.address(), last: None };
        let parts = loop {
            let builder = Space::builder().retry_window(PATIENCE).connect_timeout(PATIENCE / 2);
            let builder = if is_own_partition {
                builder.name("another partition").__alone()
            } else {
                builder
            };
            match async { builder.connect(&url).await?.__parts().await }.await {
                Ok(parts) => break parts,
                Err(error) => {
                    faults.report(Some(&error));
                    self.set(&url, Err(error.to_string()));
                }
            }
            sleep(PAUSE).await;
        };
        faults.report(None);
        self.set(&url, Ok(parts.clone()));
        self.driver
            .partitions
            .borrow_mut()
            .extend(parts.iter().filter(|_| is_own_partition).cloned());
        self.reached.notify_waiters();
        let mut fetchers = JoinSet::new();
        for (id, space) in parts {
            tracing::info!(peer = url.address(), space = %id, "reached a peer");
            fetchers.spawn_local(Rc::clone(&self).fetch_demands(space, faults.clone()));
        }
        fetchers.join_next().await;
    }

    async fn fetch_demands(self: Rc<Self>, space: Space, mut faults: Faults) {
        loop {
            let fetched =
                space.__call(Op::Attend { participant: ParticipantName::Space(self.own) }).await;
            faults.report(fetched.as_ref().err());
            let Ok(Reply::Demands(mut demands)) = fetched else {
                sleep(PAUSE).await;
                continue;
            };
            // A peer has a say only in the transactions that it manages.
            demands.retain(|demand| demand.transaction.manager() == space.id());
            self.driver.drive(|engine, now| {
                demands.into_iter().for_each(|demand| engine.handle_demand(now, demand))
            });
        }
    }

    async fn carry(self: Rc<Self>, query: Query) {
        let (started, purpose) = (Instant::now(), query.purpose);
        let result = self.call(query, started + PATIENCE).await;
        if let (
            Err(Failure::Unreachable(_)),
            QueryPurpose::Promote(_) | QueryPurpose::Relocation(_),
        ) = (&result, purpose)
        {
            sleep_until(started + PAUSE).await;
        }
        self.driver.drive(|engine, now| engine.handle_query_result(now, purpose, result));
    }

    async fn call(
        &self,
        Query { manager, op, option, purpose }: Query,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        if let (Op::Join { transaction, .. }, QueryPurpose::Join(_)) = (&op, purpose) {
            // A promotion hands this space to the ancestors' managers, which must be able to reach it.
            for ancestor in transaction.managers().filter(|ancestor| *ancestor != self.own) {
                self.find(ancestor, deadline).await?;
            }
        }
        let is_forwarded = matches!(purpose, QueryPurpose::Forward(_));
        let manager_space = self.find(manager, deadline).await?;
        manager_space.__call_with(op, Vec::from_iter(option)).await.map_err(|error| match error {
            Error::Unauthorized { cause, .. } if option.is_some() => Failure::Forbidden(cause),
            Error::Transaction(error) => error.into(),
            Error::Limit { name, maximum, .. } => Failure::Limit(name, maximum as usize),
            Error::Invalid { cause, .. } => Failure::Invalid(cause),
            Error::OutcomeUnknown if is_forwarded => Failure::OutcomeUnknown,
            Error::OutcomeUnknown => {
                Failure::Unreachable(format!("its manager, the space {manager}, does not answer"))
            }
            other => Failure::Unreachable(format!(
                "this server cannot use its manager, the space {manager}: {other}"
            )),
        })
    }

    async fn find(&self, manager: SpaceId, deadline: Instant) -> Result<Space, Failure> {
        loop {
            let unreached: Vec<_> = {
                let peers = self.peers.borrow();
                // Of two URLs for one space, the later is the operator's correction.
                let mut reached = peers.iter().rev().flat_map(|peer| peer.parts.iter().flatten());
                // The peer at a URL can turn into another space, and a partition has no id until it has answered.
                if let Some((_, space)) = reached.find(|(id, space)| {
                    space.id() == manager || space.id().0 == 0 && *id == manager
                }) {
                    return Ok(space.clone());
                }
                peers.iter().filter_map(|peer| peer.parts.as_ref().err().cloned()).collect()
            };
            if unreached.is_empty() || timeout_at(deadline, self.reached.notified()).await.is_err()
            {
                let hint = unreached.first().map(|fault| {
                    format!(", unless it is the peer that has not been reached: {fault}")
                });
                return Err(Failure::Unreachable(format!(
                    "the space {manager}, which manages it or an ancestor, is not a known peer of this server; give this server its URL with --peer-file or `peer`{}",
                    hint.unwrap_or_default()
                )));
            }
        }
    }
}
