//! The two ends between a leader's engine and Raft.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::log::SharedRaftLog;
use super::machine::StateMachine;
use super::pace::{Pace, linger, piece_bytes};
use super::replica::OwnBatch;
use super::types::{LogId, Proposal, Raft};
use crate::engine::Engine;
use crate::engine::persistence::{Effect, Urgency, encode_effects};
use crate::error::ServerError;
use crate::journal::interface::{Journal, Position};
use crate::journal::pending::PendingBatches;

/// A larger batch is encoded on another thread, so that heartbeats go on.
const INLINE_BYTES: usize = 1 << 20;
/// The most rounds that are under way.
const ROUNDS: usize = 16;
/// How long effects that nobody waits for may wait for company.
const LAZINESS: Duration = Duration::from_millis(20);
/// The pause before leadership is asked about again.
const RETRY: Duration = Duration::from_millis(10);

struct Job {
    position: Position,
    effects: Vec<Effect>,
    bytes: usize,
    is_awaited: bool,
}

/// The end beside the engine. Once the leadership is over, nothing more becomes safe.
pub struct RaftJournal {
    jobs: UnboundedSender<Job>,
    /// Each with the window from then on.
    confirmations: UnboundedReceiver<(Position, usize)>,
    pending: PendingBatches,
    window: usize,
}

/// The end beside Raft.
pub struct Proposer {
    raft: Raft,
    machine: StateMachine,
    log: SharedRaftLog,
    claim: LogId,
    next_piece: u64,
    jobs: UnboundedReceiver<Job>,
    confirmations: UnboundedSender<(Position, usize)>,
}

impl Journal for RaftJournal {
    /// Even output that changes nothing must wait: another leader may have changed what it shows.
    fn append(&mut self, engine: &mut Engine, has_output: bool) -> Position {
        let batch = engine.poll_effects();
        if batch.is_some() || has_output {
            let batch = batch.unwrap_or_default();
            let is_awaited = has_output || batch.urgency > Urgency::Lazy;
            let (position, bytes) = self.pending.add(&batch.effects, is_awaited);
            let _ = self.jobs.send(Job { position, effects: batch.effects, bytes, is_awaited });
        }
        self.pending.awaited
    }

    fn safe(&self) -> Position {
        self.pending.safe
    }

    fn backlog(&self) -> usize {
        self.pending.bytes
    }

    fn window(&self) -> usize {
        self.window
    }

    /// A large round on a narrow link takes any time. A member that is unwell ends the engine.
    fn patience(&self) -> Duration {
        Duration::MAX
    }

    fn poll_progress(
        &mut self,
        context: &mut Context<'_>,
        _: &Engine,
    ) -> Poll<Result<(), ServerError>> {
        let Some((position, window)) = ready!(self.confirmations.poll_recv(context)) else {
            return Poll::Pending;
        };
        self.pending.confirm(position);
        self.window = window;
        Poll::Ready(Ok(()))
    }

    fn close(&mut self) -> Result<(), ServerError> {
        Ok(())
    }
}

/// What has been handed to Raft, and is waited for.
struct Round {
    position: Position,
    began: Instant,
    /// Its own size, and that of the rounds that were under way when it began.
    bytes: (usize, usize),
    outcome: Outcome,
}

/// `None` if this engine may no longer lead.
type Outcome = Pin<Box<dyn Future<Output = Option<()>> + Send>>;

#[derive(Default)]
struct UnderWay {
    rounds: usize,
    bytes: usize,
    pace: Pace,
}

impl Proposer {
    pub fn new(
        raft: Raft,
        machine: StateMachine,
        log: SharedRaftLog,
        claim: LogId,
    ) -> (Self, RaftJournal) {
        let ((job_sender, jobs), (confirmations, confirmed)) =
            (unbounded_channel(), unbounded_channel());
        let journal = RaftJournal {
            jobs: job_sender,
            confirmations: confirmed,
            pending: PendingBatches::default(),
            window: Pace::default().window,
        };
        (Self { raft, machine, log, claim, next_piece: 0, jobs, confirmations }, journal)
    }

    /// Ends when the engine is gone, or can no longer be sure that it leads.
    pub async fn run(mut self) -> Option<Infallible> {
        let ((begun, mut rounds), confirmations) =
            (unbounded_channel(), self.confirmations.clone());
        let under_way = watch::Sender::<UnderWay>::default();
        let confirm = async {
            loop {
                let Round { position, began, bytes: (bytes, ahead), outcome } =
                    rounds.recv().await?;
                outcome.await?;
                under_way.send_modify(|under_way| {
                    (under_way.rounds, under_way.bytes) =
                        (under_way.rounds - 1, under_way.bytes - bytes);
                    if bytes > 0 {
                        under_way.pace.note_round(bytes, ahead, began.elapsed());
                    }
                });
                confirmations.send((position, under_way.borrow().pace.window)).ok()?;
            }
        };
        tokio::select! {
            biased;
            ended = confirm => ended,
            ended = self.propose(&begun, &under_way) => ended,
        }
    }

    async fn propose(
        &mut self,
        begun: &UnboundedSender<Round>,
        under_way: &watch::Sender<UnderWay>,
    ) -> Option<Infallible> {
        let (mut progress, mut began) = (under_way.subscribe(), Instant::now());
        loop {
            // What comes meanwhile makes up one round, which then costs each member one sync.
            let mut job = self.next_awaited_job().await?;
            let sync = self.log.disk().sync_time();
            if under_way.borrow().rounds > 0 {
                let gap = under_way.borrow().pace.gap(sync);
                let _ = timeout_at(began + gap, progress.wait_for(|now| now.rounds == 0)).await;
                progress.wait_for(|now| now.rounds < ROUNDS).await.ok()?;
            }
            if let Some(linger) = linger(sync).filter(|_| !job.effects.is_empty()) {
                sleep(linger).await;
            }
            while let Ok(later) = self.jobs.try_recv() {
                job.absorb(later);
            }
            let bytes = (job.bytes, under_way.borrow().bytes);
            under_way.send_modify(|now| {
                (now.rounds, now.bytes) = (now.rounds + 1, now.bytes + job.bytes)
            });
            began = Instant::now();
            let outcome = match job.effects.is_empty() {
                true => self.confirm_leadership(),
                false => self.commit(job.effects, job.bytes, piece_bytes(sync)).await?,
            };
            begun.send(Round { position: job.position, began, bytes, outcome }).ok()?;
        }
    }

    async fn next_awaited_job(&mut self) -> Option<Job> {
        let mut job = self.jobs.recv().await?;
        if !job.is_awaited {
            let company = async {
                while !job.is_awaited
                    && let Some(later) = self.jobs.recv().await
                {
                    job.absorb(later);
                }
            };
            let _ = timeout(LAZINESS, company).await;
        }
        Some(job)
    }

    fn confirm_leadership(&self) -> Outcome {
        let (raft, claim) = (self.raft.clone(), self.claim);
        let mut asking = JoinSet::from_iter([async move {
            loop {
                match raft.get_read_log_id().await {
                    // Having been elected again is not enough.
                    Ok((read, _)) => return (read?.leader_id == claim.leader_id).then_some(()),
                    Err(error)
                        if error.forward_to_leader().is_some() || error.fatal().is_some() =>
                    {
                        return None;
                    }
                    Err(_) => sleep(RETRY).await,
                }
            }
        }]);
        Box::pin(async move { asking.join_next().await?.ok()? })
    }

    /// Returns once this member has written it. Each piece is on its way while the next is synced.
    async fn commit(
        &mut self,
        effects: Vec<Effect>,
        estimate: usize,
        piece: usize,
    ) -> Option<Outcome> {
        let encode = move || {
            let mut bytes = Vec::with_capacity(estimate);
            encode_effects(&effects, &mut bytes);
            bytes.shrink_to_fit();
            (effects, Bytes::from(bytes))
        };
        let (effects, mut rest) = if estimate <= INLINE_BYTES {
            encode()
        } else {
            tokio::task::spawn_blocking(encode).await.ok()?
        };
        let (leadership, pieces) = (self.claim.index, rest.len().div_ceil(piece) as u64);
        self.machine.expect(OwnBatch {
            leadership,
            last_piece: self.next_piece + pieces - 1,
            effects,
        });
        loop {
            let (bytes, number) = (rest.split_to(rest.len().min(piece)), self.next_piece);
            self.next_piece += 1;
            let proposal = Proposal::Piece { leadership, number, is_last: rest.is_empty(), bytes };
            let verdict = self.raft.client_write_ff(proposal).await.ok()?;
            // openraft hears no answers while proposals queue, so the next waits until this one is written.
            self.raft.with_raft_state(|_| ()).await.ok()?;
            if rest.is_empty() {
                // It is accepted only if all before it were.
                return Some(Box::pin(async { verdict.await.ok()?.ok()?.data.then_some(()) }));
            }
        }
    }
}

impl Job {
    fn absorb(&mut self, later: Self) {
        self.effects.extend(later.effects);
        (self.position, self.bytes) = (later.position, self.bytes + later.bytes);
        self.is_awaited |= later.is_awaited;
    }
}
