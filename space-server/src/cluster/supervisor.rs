//! Looks after Raft: when to stand for election, when to run an engine, and when to compact.
//!
//! openraft 0.9 has neither a pre-vote nor a check of its quorum. The members' pings stand in for
//! both. They only decide when to try; what is safe remains Raft's business.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::{RaftMetrics, ServerState};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::leadership::{Leadership, lead};
use super::membership::{due_promotion, is_majority, promote};
use super::node::Node;
use super::status::{MemberStatus, Role, Status};
use super::wire::Pong;
use crate::engine::clients::Tokens;
use crate::error::ServerError;
use crate::journal::raft::{Address, MemberId, SharedRaftLog, Vote};

const TICK: Duration = Duration::from_millis(50);

type Metrics = RaftMetrics<MemberId, Address>;

pub struct Supervisor {
    node: Arc<Node>,
    log: SharedRaftLog,
    leaderships: mpsc::UnboundedSender<Leadership>,
    tokens: watch::Sender<Tokens>,
    /// The task of the current leadership, and the vote that it is under.
    leadership: (JoinSet<Option<Infallible>>, Vote),
    promotion: JoinSet<()>,
    last_index: Option<u64>,
}

impl Supervisor {
    pub fn new(
        node: Arc<Node>,
        log: SharedRaftLog,
        leaderships: mpsc::UnboundedSender<Leadership>,
        tokens: watch::Sender<Tokens>,
    ) -> Self {
        Self {
            node,
            log,
            leaderships,
            tokens,
            leadership: Default::default(),
            promotion: JoinSet::new(),
            last_index: None,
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
            self.look_around().await?;
            on_ready.take().map(|ready| ready.send(Arc::clone(&self.node)));
            if let Ok(Err(_)) = tokio::time::timeout(TICK, changes.changed()).await {
                let fault = self.node.raft.metrics().borrow().running_state.clone().err();
                return Err(ServerError::internal(
                    fault.map_or("Raft has panicked; please report this".to_owned(), |fault| {
                        fault.to_string()
                    }),
                ));
            }
        }
    }

    async fn look_around(&mut self) -> Result<(), ServerError> {
        let node = Arc::clone(&self.node);
        let (metrics, own) = (node.raft.metrics().borrow().clone(), node.identity.id);
        let membership = metrics.membership_config.membership();
        node.links.retain(|id| membership.get_node(id).is_some());
        let others = membership.nodes().filter(|(id, _)| **id != own);
        let pong = |id, address| {
            let link = node.links.get_or_start(id, address);
            let (pong, is_damaged) = (link.pong()?, link.state().damaged == Some(metrics.vote));
            Some((id, if is_damaged { Pong { role: Role::Damaged, ..pong } } else { pong }))
        };
        let pongs: BTreeMap<_, _> = others.filter_map(|(id, address)| pong(*id, address)).collect();

        // A member that is cut off would otherwise come back with a high term, and unseat a good leader.
        let would_vote =
            |id: &MemberId| *id == own || pongs.get(id).is_some_and(|pong| !pong.has_leader);
        node.raft.runtime_config().elect(is_majority(membership, would_vote));
        let is_leader = metrics.state == ServerState::Leader;
        let leads = is_leader
            && is_majority(membership, |id| {
                *id == own || pongs.get(id).is_some_and(|pong| pong.role != Role::Damaged)
            });
        node.links.is_muted.store(is_leader && !leads, Ordering::Relaxed);

        let status = self.status(&metrics, &pongs, leads);
        if status.role != node.status.borrow().role {
            tracing::info!(role = %status.role, term = status.term, "this member has a new role");
        }
        node.status.send_replace(status);
        self.keep_leadership(metrics.vote, leads);
        if leads
            && (self.promotion.try_join_next().is_some() || self.promotion.is_empty())
            && let Some(voters) = due_promotion(&node)
        {
            self.promotion.spawn(promote(Arc::clone(&node), voters));
        }
        let tokens = node.credentials().current();
        // A leader's driver may be ahead of this.
        self.tokens.send_if_modified(|published| {
            !leads && std::mem::replace(published, tokens) != *published
        });
        self.compact(&metrics).await
    }

    fn keep_leadership(&mut self, vote: Vote, leads: bool) {
        let (task, under) = &mut self.leadership;
        if task.try_join_next().is_some() || !leads || *under != vote {
            (*task, *under) = (JoinSet::new(), vote);
        }
        if leads && task.is_empty() {
            task.spawn(lead(Arc::clone(&self.node), self.leaderships.clone()));
        }
    }

    fn status(&self, metrics: &Metrics, pongs: &BTreeMap<MemberId, Pong>, leads: bool) -> Status {
        let leaders_view =
            pongs.values().map(|pong| &pong.members[..]).find(|members| !members.is_empty());
        let seen_by_leader = |id: MemberId| leaders_view?.iter().find(|member| member.id == id);
        let was_removed = leaders_view.is_some() && seen_by_leader(metrics.id).is_none();
        let own_role = match metrics.state {
            _ if leads => Role::Leader,
            _ if was_removed && !self.node.follows() => Role::Removed,
            _ if seen_by_leader(metrics.id).is_some_and(|member| member.role == Role::Damaged) => {
                Role::Damaged
            }
            ServerState::Learner => Role::Learner,
            _ if self.node.follows() => Role::Follower,
            _ => Role::Leaderless,
        };
        let lags: Vec<_> = match metrics.replication.as_ref().filter(|_| leads) {
            Some(matched) => {
                let next = |index: Option<u64>| index.map_or(0, |index| index + 1);
                matched
                    .iter()
                    .map(|(id, last)| {
                        (
                            *id,
                            next(metrics.last_log_index)
                                .saturating_sub(next(last.map(|last| last.index))),
                        )
                    })
                    .collect()
            }
            None => leaders_view
                .into_iter()
                .flatten()
                .filter_map(|member| Some((member.id, member.lag?)))
                .collect(),
        };
        let members = metrics.membership_config.nodes().map(|(id, address)| MemberStatus {
            id: *id,
            address: address.clone(),
            role: if *id == metrics.id {
                own_role
            } else {
                pongs.get(id).map_or(Role::Unreachable, |pong| pong.role)
            },
            lag: lags.iter().find(|(other, _)| other == id).map(|(_, lag)| *lag),
        });
        Status {
            member: metrics.id,
            role: own_role,
            term: metrics.current_term,
            members: members.collect(),
        }
    }

    async fn compact(&mut self, metrics: &Metrics) -> Result<(), ServerError> {
        let (snapshot, trigger) = (metrics.snapshot.map(|id| id.index), self.node.raft.trigger());
        let (logged, purgeable) = {
            let mut log = self.log.lock();
            if std::mem::replace(&mut self.last_index, metrics.last_log_index)
                == metrics.last_log_index
            {
                log.seal()?;
            }
            (log.bytes_after(snapshot), log.purgeable(snapshot))
        };
        // If Raft has stopped, the next look finds out why.
        if metrics.last_applied > metrics.snapshot && self.node.machine.wants_snapshot(logged) {
            let _ = trigger.snapshot().await;
        }
        if let Some(index) = purgeable {
            let _ = trigger.purge_log(index).await;
        }
        Ok(())
    }
}
