//! The two ends between a leader's engine and Raft.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::machine::StateMachine;
use super::replica::OwnBatch;
use super::types::{LogId, Proposal, Raft};
use crate::engine::Engine;
use crate::engine::persistence::{Effect, Urgency, encode_effects};
use crate::error::ServerError;
use crate::journal::interface::{Journal, Position};
use crate::journal::pending::PendingBatches;

/// A batch is cut into entries of this size, so that none holds up a heartbeat.
const PIECE_BYTES: usize = 256 << 10;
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
    confirmations: UnboundedReceiver<Position>,
    pending: PendingBatches,
}

/// The end beside Raft.
pub struct Proposer {
    raft: Raft,
    machine: StateMachine,
    claim: LogId,
    next_piece: u64,
    jobs: UnboundedReceiver<Job>,
    confirmations: UnboundedSender<Position>,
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

    fn poll_progress(
        &mut self,
        context: &mut Context<'_>,
        _: &Engine,
    ) -> Poll<Result<(), ServerError>> {
        let Some(position) = ready!(self.confirmations.poll_recv(context)) else {
            return Poll::Pending;
        };
        self.pending.confirm(position);
        Poll::Ready(Ok(()))
    }

    fn close(&mut self) -> Result<(), ServerError> {
        Ok(())
    }
}

impl Proposer {
    pub fn new(raft: Raft, machine: StateMachine, claim: LogId) -> (Self, RaftJournal) {
        let ((job_sender, jobs), (confirmations, confirmed)) =
            (unbounded_channel(), unbounded_channel());
        let journal = RaftJournal {
            jobs: job_sender,
            confirmations: confirmed,
            pending: PendingBatches::default(),
        };
        (Self { raft, machine, claim, next_piece: 0, jobs, confirmations }, journal)
    }

    /// Ends when the engine is gone, or can no longer be sure that it leads.
    pub async fn run(mut self) -> Option<std::convert::Infallible> {
        loop {
            // What comes during one round makes up the next, which then costs each member one sync.
            let mut round = self.jobs.recv().await?;
            if !round.is_awaited {
                let company = async {
                    while !round.is_awaited
                        && let Some(job) = self.jobs.recv().await
                    {
                        round.absorb(job);
                    }
                };
                let _ = tokio::time::timeout(LAZINESS, company).await;
            }
            while let Ok(job) = self.jobs.try_recv() {
                round.absorb(job);
            }
            if round.effects.is_empty() {
                self.confirm_leadership().await?
            } else {
                self.commit(round.effects, round.bytes).await?
            }
            self.confirmations.send(round.position).ok()?;
        }
    }

    async fn confirm_leadership(&self) -> Option<()> {
        loop {
            match self.raft.get_read_log_id().await {
                // Having been elected again is not enough.
                Ok((read, _)) => return (read?.leader_id == self.claim.leader_id).then_some(()),
                Err(error) if error.forward_to_leader().is_some() || error.fatal().is_some() => {
                    return None;
                }
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        }
    }

    async fn commit(&mut self, effects: Vec<Effect>, estimate: usize) -> Option<()> {
        let encode = move || {
            let mut bytes = Vec::with_capacity(estimate);
            encode_effects(&effects, &mut bytes);
            bytes.shrink_to_fit();
            (effects, Bytes::from(bytes))
        };
        let (effects, mut rest) = if estimate <= 4 * PIECE_BYTES {
            encode()
        } else {
            tokio::task::spawn_blocking(encode).await.ok()?
        };
        let (leadership, pieces) = (self.claim.index, rest.len().div_ceil(PIECE_BYTES) as u64);
        self.machine.expect(OwnBatch {
            leadership,
            last_piece: self.next_piece + pieces - 1,
            effects,
        });
        while !rest.is_empty() {
            let bytes = rest.split_to(rest.len().min(PIECE_BYTES));
            let piece = Proposal::Piece {
                leadership,
                number: self.next_piece,
                is_last: rest.is_empty(),
                bytes,
            };
            self.raft.client_write(piece).await.ok()?.data.then_some(())?;
            self.next_piece += 1;
        }
        Some(())
    }
}

impl Job {
    fn absorb(&mut self, later: Self) {
        self.effects.extend(later.effects);
        (self.position, self.bytes) = (later.position, self.bytes + later.bytes);
        self.is_awaited |= later.is_awaited;
    }
}
