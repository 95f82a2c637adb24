//! Sends entries to one member without waiting for each answer, so that a long link stays full.

use std::collections::VecDeque;
use std::convert::Infallible;

use quinn::Connection;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;

use super::wire::{self, Append, Appended, Fault, GREETING_BYTES, Request};
use crate::engine::persistence::Format;
use crate::journal::raft::{Entry, LogId, entry_bytes};

/// About the most that one message carries, unless one entry is larger.
const MESSAGE_BYTES: usize = 512 << 10;

/// How many messages an answer is for.
type Answer = (usize, Appended);

/// Each message goes on from the last. Dropping it calls off those that are under way.
pub struct Pipeline {
    /// The last entry that has been sent.
    pub sent: Option<LogId>,
    /// The last entry of each message that has no answer yet.
    unanswered: VecDeque<Option<LogId>>,
    messages: UnboundedSender<Append>,
    answers: UnboundedReceiver<Answer>,
    _carrier: JoinSet<Result<Infallible, Fault>>,
}

impl Pipeline {
    pub fn start(connection: Connection, reads: Format, after: Option<LogId>) -> Self {
        let ((messages, to_send), (answered, answers)) = (unbounded_channel(), unbounded_channel());
        let carrier = JoinSet::from_iter([async move {
            match reads {
                Format::V1 => carry_one_by_one(connection, to_send, answered).await,
                _ => carry_in_a_stream(connection, to_send, answered).await,
            }
        }]);
        Self { sent: after, unanswered: VecDeque::new(), messages, answers, _carrier: carrier }
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.is_empty()
    }

    /// Sends one message, with the first of the request's entries that have not been sent. It may have none.
    pub fn send_next(&mut self, request: &Append) {
        let unsent = request.entries.partition_point(|entry| Some(entry.log_id) <= self.sent);
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            let has_room = bytes < MESSAGE_BYTES;
            bytes += entry_bytes(entry);
            has_room
        };
        let entries: Vec<_> = request.entries[unsent..].iter().take_while(fits).cloned().collect();
        let prev_log_id = self.sent;
        self.sent = entries.last().map(|entry| entry.log_id).or(prev_log_id);
        self.unanswered.push_back(self.sent);
        // If the carrier has failed, the lack of an answer says so.
        let _ = self.messages.send(Append { prev_log_id, entries, ..*request });
    }

    pub fn has_answer(&self) -> bool {
        !self.answers.is_empty() || self.answers.is_closed()
    }

    /// The next answer, and the last entry that it is for. Dropping this loses none.
    pub async fn answer(&mut self) -> Result<(Appended, Option<LogId>), Fault> {
        let (count, answer) = self.answers.recv().await.ok_or("the connection is lost")?;
        let last = count.checked_sub(1).and_then(|last| self.unanswered.get(last).copied());
        let last = last.ok_or("it answers what was not sent")?;
        self.unanswered.drain(..count);
        Ok((answer, last))
    }
}

async fn carry_in_a_stream(
    connection: Connection,
    mut messages: UnboundedReceiver<Append>,
    answers: UnboundedSender<Answer>,
) -> Result<Infallible, Fault> {
    let (mut out, mut back) = connection.open_bi().await?;
    wire::send(&mut out, &Request::Appends).await?;
    let send = async {
        loop {
            wire::send(&mut out, &messages.recv().await.ok_or("it was called off")?).await?;
        }
    };
    let receive = async {
        loop {
            answers.send(wire::receive(&mut back, GREETING_BYTES).await?)?;
        }
    };
    tokio::select! {
        ended = send => ended,
        ended = receive => ended,
    }
}

async fn carry_one_by_one(
    connection: Connection,
    mut messages: UnboundedReceiver<Append>,
    answers: UnboundedSender<Answer>,
) -> Result<Infallible, Fault> {
    loop {
        let mut message = messages.recv().await.ok_or("it was called off")?;
        let count = merge(&mut message, MESSAGE_BYTES, || messages.try_recv().ok())?;
        answers.send((count, wire::call(&connection, &Request::Append(message)).await?))?;
    }
}

/// Adds the messages that are waiting to the first, up to about `most` bytes. Gives how many that makes.
pub fn merge(
    first: &mut Append,
    most: usize,
    mut waiting: impl FnMut() -> Option<Append>,
) -> Result<usize, Fault> {
    let size = |message: &Append| message.entries.iter().map(entry_bytes).sum::<usize>();
    let (mut count, mut bytes) = (1, size(first));
    while bytes < most
        && let Some(next) = waiting()
    {
        let last = first.entries.last().map(|entry| entry.log_id).or(first.prev_log_id);
        if (next.vote, next.prev_log_id) != (first.vote, last) {
            return Err("a message does not go on from the last".into());
        }
        (count, bytes) = (count + 1, bytes + size(&next));
        first.leader_commit = next.leader_commit;
        first.entries.extend(next.entries);
    }
    Ok(count)
}
