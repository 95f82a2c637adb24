//! Carries openraft's messages to the other members.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use openraft::error::{
    Fatal, NetworkError, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable,
};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{SnapshotResponse, VoteRequest, VoteResponse};
use openraft::{AnyError, RaftNetwork, RaftNetworkFactory, Snapshot};

use super::link::{MemberLink, MemberLinks};
use super::pipeline::Pipeline;
use super::timing::HEARTBEAT;
use super::transfer::send_snapshot;
use super::wire::{Append, Appended, Fault, Request};
use crate::journal::raft::{
    Address, Entry, LogId, MemberId, SharedRaftLog, Types, Vote, entry_bytes,
};

type Failure = RPCError<MemberId, Address, RaftError<MemberId>>;

/// A probe carries up to this many entries of up to this size.
const PROBED: usize = 8;
const TINY_BYTES: usize = 256;
/// The pause after a snapshot was not taken, as by a member without room for it.
const SNAPSHOT_RETRY: Duration = Duration::from_secs(1);

pub struct Network {
    pub links: Arc<MemberLinks>,
    pub log: SharedRaftLog,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = RaftConnection;

    async fn new_client(&mut self, id: MemberId, address: &Address) -> RaftConnection {
        self.links.get_or_start(id, address);
        RaftConnection {
            id,
            links: Arc::clone(&self.links),
            log: self.log.clone(),
            pipeline: None,
            agreed: Agreed::Unknown,
            has_guessed_wrong: false,
            announced: None,
            last_sent: Instant::now(),
        }
    }
}

/// Serves one vote, and one purpose. openraft checks its leadership on new ones, so no such check is
/// answered from what one has learnt.
pub struct RaftConnection {
    links: Arc<MemberLinks>,
    id: MemberId,
    log: SharedRaftLog,
    pipeline: Option<Pipeline>,
    agreed: Agreed,
    has_guessed_wrong: bool,
    /// The log's last entry when openraft was last asked for more.
    announced: Option<LogId>,
    last_sent: Instant,
}

/// How far the member's log is known to be the same as this one.
#[derive(Clone, Copy)]
enum Agreed {
    Unknown,
    UpTo(Option<LogId>),
}

fn unreachable(fault: Fault) -> Unreachable {
    Unreachable::new(&AnyError::error(fault))
}

impl RaftConnection {
    /// It is not kept: the supervisor may not have heard of a new member yet, and then replaces its link.
    fn link(&self) -> Result<Arc<MemberLink>, Fault> {
        Ok(self.links.get(self.id).ok_or("it is no member")?)
    }

    fn check_not_muted(&self) -> Result<(), Fault> {
        match self.links.is_muted.load(Ordering::Relaxed) {
            true => Err("this member is not fit to lead".into()),
            false => Ok(()),
        }
    }

    /// `None` if the log has grown, so that openraft is to ask again with more.
    async fn append(&mut self, mut request: Append) -> Result<Option<Appended>, Fault> {
        self.check_not_muted()?;
        request.leader_commit = self.log.surely_committed(request.leader_commit);
        let link = self.link()?;
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        let mut agreed = match self.agreed {
            Agreed::UpTo(agreed) if agreed >= previous => agreed,
            _ if let Some(its_last) = self.guess_match(&link, &request) => {
                return self.probe_from(its_last, request).await.map(Some);
            }
            _ => return self.probe(request).await.map(Some),
        };
        let pipeline = match &mut self.pipeline {
            Some(pipeline) => pipeline,
            none => {
                let data = link.connections()?.data;
                none.insert(Pipeline::start(data, link.state().reads, agreed))
            }
        };
        // openraft follows each commit with news of it, which can as well ride on the next message.
        while pipeline.sent < last || pipeline.is_idle() && self.last_sent.elapsed() >= HEARTBEAT {
            pipeline.send_next(&request);
            self.last_sent = Instant::now();
        }
        // Nobody waits for a heartbeat's answer, or the next entries would too.
        while pipeline.has_answer() || agreed == previous && previous < last {
            let (answer, its_last) = tokio::select! {
                biased;
                answer = pipeline.answer() => answer?,
                grown = self.log.grown_past(self.announced.max(last)) => {
                    self.announced = grown;
                    return Ok(None);
                }
            };
            match answer {
                Appended::Success => agreed = its_last,
                Appended::HigherVote(_) => return Ok(Some(answer)),
                _ => return Err("its answer makes no sense".into()),
            }
            self.agreed = Agreed::UpTo(agreed);
            link.state().note_matched(request.vote, agreed);
        }
        Ok(Some(if agreed >= last { Appended::Success } else { Appended::PartialSuccess(agreed) }))
    }

    /// The last entry that the member has reported, if this log has it too. A new leader's openraft would
    /// search for that by halves, at a round trip each, and then send up to 16 entries that the member has.
    fn guess_match(&self, link: &MemberLink, request: &Append) -> Option<LogId> {
        let its_last = link.state().contact.as_ref().ok()?.report.vitals.as_ref()?.last_entry?;
        let is_of_use = !self.has_guessed_wrong
            && !request.entries.is_empty()
            && Some(its_last) > request.prev_log_id;
        self.log.index().id_at(its_last.index).filter(|own| is_of_use && *own == its_last)
    }

    /// A probe that leaves out the entries up to `guess`. Its answer is to the request as it was.
    async fn probe_from(&mut self, guess: LogId, mut request: Append) -> Result<Appended, Fault> {
        request.entries.retain(|entry| entry.log_id > guess);
        request.prev_log_id = Some(guess);
        let answer = self.probe(request).await?;
        self.has_guessed_wrong = answer == Appended::Conflict;
        if self.has_guessed_wrong {
            Err("its log has changed since its report".into())
        } else {
            Ok(answer)
        }
    }

    /// Asks whether the member has the entry that the request goes on from. That is only a guess of
    /// openraft's, and not worth sending many entries for.
    async fn probe(&mut self, mut request: Append) -> Result<Appended, Fault> {
        let (vote, previous, count) = (request.vote, request.prev_log_id, request.entries.len());
        // The one with which a leadership begins is tiny, and all wait for it.
        let is_tiny = |entry: &&Entry| entry_bytes(entry) <= TINY_BYTES;
        request.entries.truncate(request.entries.iter().take(PROBED).take_while(is_tiny).count());
        let (is_whole, last) = (
            request.entries.len() == count,
            request.entries.last().map(|entry| entry.log_id).or(previous),
        );
        let link = self.link()?;
        let confirmed = link.state().matched(vote);
        self.pipeline = None;
        match link.call(&Request::Append(request)).await? {
            Appended::Success => {
                (self.agreed, self.last_sent) = (Agreed::UpTo(last), Instant::now());
                link.state().note_matched(vote, last);
                Ok(if is_whole { Appended::Success } else { Appended::PartialSuccess(last) })
            }
            // openraft assumes that no member loses what it has confirmed, and cannot be told that one has.
            Appended::Conflict if previous <= confirmed => {
                link.note_damage();
                Err("it has lost entries".into())
            }
            Appended::PartialSuccess(_) => Err("its answer makes no sense".into()),
            answer => Ok(answer),
        }
    }

    async fn install(&self, vote: Vote, snapshot: Snapshot<Types>) -> Result<Vote, Fault> {
        self.check_not_muted()?;
        let link = self.link()?;
        let address = link.connections()?.data.remote_address();
        let (file, last) =
            (snapshot.snapshot.ok_or("there is no snapshot")?, snapshot.meta.last_log_id);
        link.state().snapshot = Some(file.index);
        tracing::info!(member = %link.id, index = file.index, "sending a snapshot");
        // On a connection of its own, which outlasts a short outage.
        let sent = async {
            let connection = self.links.dialer.dial(link.id, &[address]).await?;
            send_snapshot(&connection, vote, snapshot.meta, file).await
        };
        let theirs = sent.await;
        match &theirs {
            Ok(theirs) if *theirs == vote => link.state().note_matched(vote, last),
            Ok(_) => {}
            Err(fault) => {
                tracing::warn!(member = %link.id, %fault, "a snapshot did not arrive, and will be sent again");
                tokio::time::sleep(SNAPSHOT_RETRY).await;
            }
        }
        theirs
    }
}

impl RaftNetwork<Types> for RaftConnection {
    async fn append_entries(&mut self, request: Append, _: RPCOption) -> Result<Appended, Failure> {
        match self.append(request).await {
            Ok(Some(answer)) => Ok(answer),
            // After this kind of error it asks again at once.
            Ok(None) => Err(NetworkError::new(&AnyError::error("there is more to send")).into()),
            Err(fault) => {
                (self.pipeline, self.agreed) = (None, Agreed::Unknown);
                Err(unreachable(fault).into())
            }
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<MemberId>,
        _: RPCOption,
    ) -> Result<VoteResponse<MemberId>, Failure> {
        Ok(self
            .link()
            .map_err(unreachable)?
            .call(&Request::Vote(request))
            .await
            .map_err(unreachable)?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<MemberId>, StreamingError<Types, Fatal<MemberId>>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            theirs = self.install(vote, snapshot) => Ok(SnapshotResponse::new(theirs.map_err(unreachable)?)),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(HEARTBEAT / 2))
    }
}
