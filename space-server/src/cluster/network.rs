//! Carries openraft's messages to the other members.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;
use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{AnyError, RaftNetwork, RaftNetworkFactory, Snapshot};
use quinn::Connection;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::link::{MemberLink, MemberLinks};
use super::timing::HEARTBEAT;
use super::wire::{self, Fault, Request};
use crate::journal::raft::{Address, LogId, MemberId, Types, Vote};

type Failure = RPCError<MemberId, Address, RaftError<MemberId>>;
type Appended = AppendEntriesResponse<MemberId>;

/// A message without entries that would follow some this closely is not sent.
const ECHO: Duration = Duration::from_millis(10);

pub struct Network(pub Arc<MemberLinks>);

impl RaftNetworkFactory<Types> for Network {
    type Network = RaftConnection;

    async fn new_client(&mut self, id: MemberId, address: &Address) -> RaftConnection {
        RaftConnection {
            id,
            address: address.clone(),
            links: Arc::clone(&self.0),
            under_way: None,
            confirmed: None,
        }
    }
}

/// Serves one vote, and one purpose.
pub struct RaftConnection {
    links: Arc<MemberLinks>,
    id: MemberId,
    address: Address,
    under_way: Option<UnderWay>,
    /// When the last entries were confirmed on this channel, and the last of them.
    confirmed: Option<(Instant, Option<LogId>)>,
}

/// openraft gives an append one heartbeat, and then sends it again. On a slow link or disk none would
/// ever arrive, so the first goes on and the next waits for it.
struct UnderWay {
    previous: Option<LogId>,
    last: Option<LogId>,
    response: JoinHandle<Result<Appended, Fault>>,
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.response.abort();
    }
}

fn unreachable(fault: Fault) -> Unreachable {
    Unreachable::new(&AnyError::error(fault))
}

impl RaftConnection {
    fn link(&self) -> Arc<MemberLink> {
        self.links.get_or_start(self.id, &self.address)
    }

    fn connection(&self) -> Result<Connection, Fault> {
        Ok(self.link().state().connection.clone().ok_or("there is no connection")?)
    }

    fn check_not_muted(&self) -> Result<(), Fault> {
        if self.links.is_muted.load(Ordering::Relaxed) {
            Err("no majority is in reach".into())
        } else {
            Ok(())
        }
    }

    async fn append(&mut self, request: AppendEntriesRequest<Types>) -> Result<Appended, Fault> {
        self.check_not_muted()?;
        let (vote, previous, last) =
            (request.vote, request.prev_log_id, request.entries.last().map(|entry| entry.log_id));
        // openraft follows each commit with news of it, which can as well ride on the next message. It
        // checks its leadership on new channels, so no such check ends here.
        if last.is_none()
            && self
                .confirmed
                .take()
                .is_some_and(|(time, sent)| sent == previous && time.elapsed() < ECHO)
        {
            return Ok(Appended::Success);
        }
        let connection = self.connection()?;
        let call = async move { wire::call(&connection, &Request::Append(request)).await };
        if last.is_none() {
            // A heartbeat proves leadership only if it was sent for this call.
            return self.check(vote, previous, call.await?);
        }
        let earlier = self
            .under_way
            .take()
            .filter(|earlier| earlier.previous == previous && earlier.last <= last);
        let under_way = self.under_way.insert(earlier.unwrap_or_else(|| UnderWay {
            previous,
            last,
            response: tokio::spawn(call),
        }));
        let (response, sent) = ((&mut under_way.response).await, under_way.last);
        self.under_way = None;
        match self.check(vote, previous, response??)? {
            Appended::Success => {
                self.note_matched(vote, sent);
                self.confirmed = Some((Instant::now(), sent));
                Ok(if sent == last { Appended::Success } else { Appended::PartialSuccess(sent) })
            }
            other => Ok(other),
        }
    }

    fn note_matched(&self, vote: Vote, last: Option<LogId>) {
        let link = self.link();
        let matched = &mut link.state().matched;
        *matched = last
            .max(matched.filter(|(earlier, _)| *earlier == vote).map(|(_, id)| id))
            .map(|id| (vote, id));
    }

    /// openraft assumes that no member loses what it has confirmed, and cannot be told that one has.
    fn check(
        &self,
        vote: Vote,
        previous: Option<LogId>,
        response: Appended,
    ) -> Result<Appended, Fault> {
        let link = self.link();
        let mut state = link.state();
        let is_lost = response.is_conflict()
            && state.matched.is_some_and(|(by, matched)| by == vote && previous <= Some(matched));
        if is_lost && state.damaged.replace(vote) != Some(vote) {
            tracing::error!(member = %self.id, "a member has lost entries that it had confirmed; remove it, and add a new one");
        }
        match response {
            _ if is_lost => Err("it has lost entries".into()),
            Appended::PartialSuccess(_) => Err("its response makes no sense".into()),
            response => Ok(response),
        }
    }

    /// On a connection of its own, so that it holds up no heartbeat.
    async fn stream(&self, vote: Vote, snapshot: Snapshot<Types>) -> Result<Vote, Fault> {
        self.check_not_muted().and_then(|()| self.connection())?;
        let (file, last) =
            (snapshot.snapshot.ok_or("there is no snapshot")?, snapshot.meta.last_log_id);
        let connection = self.links.dialer.dial(self.id, &self.address).await?;
        let (mut out, mut back) = connection.open_bi().await?;
        wire::send(&mut out, &Request::Snapshot(vote, snapshot.meta)).await?;
        tracing::info!(member = %self.id, index = file.index, "sending a snapshot");
        let (sender, mut records) = mpsc::channel(2);
        let reader = tokio::task::spawn_blocking(move || {
            file.read(|_, content| {
                sender
                    .blocking_send(Bytes::copy_from_slice(content))
                    .map_err(|_| "it was not wanted".to_owned())
            })
        });
        let send = async {
            while let Some(record) = records.recv().await {
                wire::send(&mut out, &record).await?;
            }
            reader.await?.inspect_err(|error| tracing::warn!(%error, "a snapshot was not sent"))?;
            wire::send(&mut out, &Bytes::new()).await
        };
        // The receiver may answer without reading it all.
        let mut answer =
            std::pin::pin!(async { wire::receive::<Vote>(&mut back, wire::GREETING_BYTES).await });
        let sent = tokio::select! {
            answered = &mut answer => Err(answered),
            sent = send => Ok(sent),
        };
        drop(out);
        let theirs = match sent {
            Ok(sent) => answer.await.map_err(|fault| sent.err().unwrap_or(fault))?,
            Err(answered) => answered?,
        };
        if theirs == vote {
            self.note_matched(vote, last);
        }
        Ok(theirs)
    }
}

impl RaftNetwork<Types> for RaftConnection {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<Appended, Failure> {
        Ok(self.append(request).await.map_err(unreachable)?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<MemberId>,
        _: RPCOption,
    ) -> Result<VoteResponse<MemberId>, Failure> {
        let connection = self.connection().map_err(unreachable)?;
        Ok(wire::call(&connection, &Request::Vote(request)).await.map_err(unreachable)?)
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
            theirs = self.stream(vote, snapshot) => Ok(SnapshotResponse::new(theirs.map_err(unreachable)?)),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(HEARTBEAT / 2))
    }
}
