//! Looks after Raft: when to stand for election, when to run an engine, and when to compact.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use openraft::{RaftMetrics, ServerState};
use space_client::random::random;
use space_core::text::printable;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::candidacy::Candidacy;
use super::leadership::{Leadership, lead};
use super::link::{LinkState, MemberLink};
use super::membership::{due_promotion, promote};
use super::node::{Node, Tenure};
use super::report::{Pong, Progress, Report, Vitals};
use super::status::{Role, Status};
use super::view::View;
use crate::engine::clients::Tokens;
use crate::error::ServerError;
use crate::journal::raft::{Address, LogId, MemberId, Vote};

const TICK: Duration = Duration::from_millis(50);
/// Shorter outages are ordinary: a start, an election.
const LOGGED_OUTAGE: Duration = Duration::from_millis(500);
/// The log is kept for a member that is catching up, until it is this much larger than two snapshots.
const KEPT_BYTES: u64 = 64 << 20;

type Metrics = RaftMetrics<MemberId, Address>;

pub struct Supervisor {
    node: Arc<Node>,
    leaderships: mpsc::UnboundedSender<Leadership>,
    tokens: watch::Sender<Tokens>,
    /// The vote of the current leadership.
    under: Vote,
    leadership: JoinSet<()>,
    promotion: JoinSet<()>,
    candidacy: Candidacy,
    progress: Progress,
    /// When the current outage began, and what was last logged of it.
    outage: Option<(Instant, Option<String>)>,
}

impl Supervisor {
    pub fn new(
        node: Arc<Node>,
        leaderships: mpsc::UnboundedSender<Leadership>,
        tokens: watch::Sender<Tokens>,
    ) -> Self {
        let (extent, vote) = (node.log.synced(), node.log.index().markers.vote.unwrap_or_default());
        Self {
            node,
            leaderships,
            tokens,
            under: vote,
            leadership: JoinSet::new(),
            promotion: JoinSet::new(),
            candidacy: Candidacy::new(vote),
            progress: Progress { run: u64::from_le_bytes(random()), at_start: extent, now: extent },
            outage: None,
        }
    }

    pub async fn run(
        mut self,
        on_ready: oneshot::Sender<Arc<Node>>,
    ) -> Result<Infallible, ServerError> {
        let (mut on_ready, mut changes) = (Some(on_ready), self.node.raft.server_metrics());
        // Once this is answered, the metrics show what was stored.
        self.node.raft.is_initialized().await.map_err(ServerError::internal)?;
        loop {
            self.node.log.check()?;
            self.look_around().await;
            on_ready.take().map(|ready| ready.send(Arc::clone(&self.node)));
            tokio::select! {
                () = tokio::time::sleep(TICK) => {}
                () = self.node.changed.notified() => {}
                changed = changes.changed() => if changed.is_err() {
                    let fault = self.node.raft.metrics().borrow().running_state.clone().err();
                    let panicked = "Raft has panicked; please report this".to_owned();
                    return Err(ServerError::internal(fault.map_or(panicked, |fault| fault.to_string())));
                },
            }
        }
    }

    /// It never waits for Raft, which may be waiting for the disk. If Raft has stopped, `run` finds out why.
    async fn look_around(&mut self) {
        let node = Arc::clone(&self.node);
        let metrics = node.raft.metrics().borrow().clone();
        if std::mem::replace(&mut self.progress.now, node.log.synced()) == self.progress.now {
            node.log.seal_soon();
        }
        let view = self.view(&metrics);
        if view.is_called_damaged() {
            node.is_damaged.store(true, Relaxed);
        }
        let (leads, follows, status) = (view.leads(), view.follows(), view.status());
        node.links.is_muted.store(view.lags.is_some() && !leads, Relaxed);
        self.log_changes(&status);
        let members = if leads { status.members.clone() } else { Vec::new() };
        let pong = Pong { role: status.role, has_leader: leads || follows, members };
        node.set_report(Report { pong, vitals: Some(view.own.clone()) });
        node.status.send_replace(status);

        // While Raft waits for the disk, neither the log nor the vote is up to date.
        let rank = view.rank().filter(|_| !node.log.disk().is_busy());
        if leads || follows {
            self.candidacy.rest(metrics.vote);
        } else if self.candidacy.is_due(Instant::now(), metrics.vote, rank, node.election_time()) {
            tracing::info!(term = metrics.current_term + 1, "standing for election");
            let _ = node.raft.trigger().elect().await;
        }
        self.keep_leadership(metrics.vote, leads);
        let tokens = node.credentials().current();
        // A leader's driver may be ahead of this.
        self.tokens.send_if_modified(|published| {
            !leads && std::mem::replace(published, tokens) != *published
        });
        self.compact(&metrics).await;
    }

    fn view(&self, metrics: &Metrics) -> View {
        let (node, membership) = (&self.node, metrics.membership_config.membership());
        node.links.retain(|id| membership.get_node(id).is_some());
        let links: Vec<_> = membership
            .nodes()
            .filter(|(id, _)| **id != metrics.id)
            .map(|(id, address)| node.links.get_or_start(*id, address))
            .collect();
        let those = |test: fn(&LinkState) -> bool| {
            links.iter().filter(move |link| test(&link.state())).map(|link| link.id)
        };
        let own = Vitals {
            vote: metrics.vote,
            last_entry: node.log.last_entry(),
            misses: those(|link| link.contact.is_err()).collect(),
            damaged: those(|link| link.is_damaged)
                .chain(node.is_damaged.load(Relaxed).then_some(metrics.id))
                .collect(),
            disk: node.log.disk().trouble(),
            sync: node.log.disk().sync_time(),
            is_leaving: *node.tenure.borrow() == Tenure::Yielded,
            progress: self.progress,
        };
        let next = |index: Option<u64>| index.map_or(0, |index| index + 1);
        let lag = |last: &Option<LogId>| {
            next(metrics.last_log_index).saturating_sub(next(last.map(|last| last.index)))
        };
        let lags = metrics.replication.iter().flatten().map(|(id, last)| (*id, lag(last)));
        View {
            id: metrics.id,
            own,
            membership: membership.clone(),
            others: links
                .iter()
                .map(|link| (link.id, link.state().contact.clone().map(|contact| contact.report)))
                .collect(),
            lags: (metrics.state == ServerState::Leader).then(|| lags.collect()),
            is_fed: node.is_fed(metrics.vote),
        }
    }

    fn log_changes(&mut self, status: &Status) {
        let role = self.node.status.borrow().role;
        if status.role != role {
            tracing::info!(role = %status.role, term = status.term, "this member has a new role");
        }
        let Some(why) = &status.diagnosis.outage else {
            if let Some((since, Some(_))) = self.outage.take() {
                tracing::info!("this member is well again after {:.1?}", since.elapsed());
            }
            return;
        };
        let (since, logged) = self.outage.get_or_insert((Instant::now(), None));
        let was_deposed = role == Role::Leader && *self.node.tenure.borrow() == Tenure::Willing;
        if (was_deposed || since.elapsed() >= LOGGED_OUTAGE)
            && logged.replace(why.clone()).as_ref() != Some(why)
        {
            tracing::warn!("not serving: {}", printable(why));
        }
    }

    fn keep_leadership(&mut self, vote: Vote, leads: bool) {
        let tenure = *self.node.tenure.borrow();
        if tenure == Tenure::Finishing {
            return;
        }
        if self.leadership.try_join_next().is_some() || !leads || self.under != vote {
            // Raft may never answer a change that an earlier leadership has begun.
            (self.leadership, self.promotion, self.under) = (JoinSet::new(), JoinSet::new(), vote);
        }
        if leads && self.leadership.is_empty() {
            self.leadership.spawn(lead(Arc::clone(&self.node), self.leaderships.clone()));
        }
        if leads
            && (self.promotion.try_join_next().is_some() || self.promotion.is_empty())
            && let Some(voters) = due_promotion(&self.node)
        {
            self.promotion.spawn(promote(Arc::clone(&self.node), voters));
        }
    }

    async fn compact(&self, metrics: &Metrics) {
        let (node, snapshot) = (&self.node, metrics.snapshot.map(|id| id.index));
        let logged = node.log.index().bytes_after(snapshot);
        if metrics.last_applied > metrics.snapshot && node.machine.wants_snapshot(logged) {
            let _ = node.raft.trigger().snapshot().await;
        }
        let needless =
            snapshot.map(|snapshot| self.reached_by_others(metrics).fold(snapshot, u64::min));
        if let Some(index) = needless.and_then(|most| node.log.index().purgeable(most)) {
            let _ = node.raft.trigger().purge_log(index).await;
        }
    }

    /// The entries after these are still needed. Without them a slow member would get one snapshot after another.
    fn reached_by_others(&self, metrics: &Metrics) -> impl Iterator<Item = u64> {
        let (node, most) = (&self.node, 2 * self.node.machine.snapshot_bytes() + KEPT_BYTES);
        let reached = |link: Arc<MemberLink>| {
            let link = link.state();
            let reached = link.matched(metrics.vote).map(|id| id.index).max(link.snapshot);
            reached.filter(|_| {
                metrics.state == ServerState::Leader && link.contact.is_ok() && !link.is_damaged
            })
        };
        let purged = metrics.purged.map(|id| id.index);
        node.links.all().into_iter().filter_map(reached).filter(move |index| {
            Some(*index) >= purged && node.log.index().bytes_after(Some(*index)) <= most
        })
    }
}
