//! Moves a session's messages over any transport.

use std::convert::Infallible;
use std::future::poll_fn;
use std::task::Poll;

use space_core::wire::{Reply, ServerMessage};

use super::shared::Session;

/// Into how many groups the open calls are woken.
const GROUPS: usize = 3;

/// Fewer calls than this are not worth a packet of their own.
const LEAST_GROUP: usize = 16;

impl Session {
    /// Sends and receives until either fails. `sending` must carry what `poll_outgoing` gives.
    pub async fn pump<E>(
        &self,
        sending: impl Future<Output = Result<Infallible, E>>,
        mut receive: impl AsyncFnMut(&mut Vec<ServerMessage>) -> Result<(), E>,
    ) -> Result<Infallible, E> {
        let receiving = async {
            let mut incoming = Vec::new();
            loop {
                receive(&mut incoming).await?;
                // Waking all callers at once would make client and server take turns. In groups,
                // the server works on one group's next calls while the client works on another's.
                let group = (self.open_calls() / GROUPS).max(LEAST_GROUP);
                let mut rest = &mut incoming[..];
                loop {
                    let now;
                    (now, rest) = rest.split_at_mut(next_group(rest, group));
                    if rest.is_empty() {
                        break self.receive_from(now, None);
                    }
                    self.receive_and_give_way(now).await;
                }
                incoming.clear();
            }
        };
        tokio::select! {
            biased;
            lost = sending => lost,
            lost = receiving => lost,
        }
    }

    /// Lets the callers of these run before it returns. Unlike tokio's `yield_now`, it does not wait for IO.
    async fn receive_and_give_way(&self, messages: &mut [ServerMessage]) {
        let mut messages = Some(messages);
        poll_fn(|context| {
            let Some(messages) = messages.take() else { return Poll::Ready(()) };
            self.receive_from(messages, Some(context.waker()));
            Poll::Pending
        })
        .await;
    }
}

/// How many of the messages make up a group. A batch counts as a call for each of its entries.
fn next_group(messages: &[ServerMessage], size: usize) -> usize {
    let mut calls = 0;
    let fills_it = |message: &ServerMessage| {
        calls += match message {
            ServerMessage::Reply(_, Reply::Entries(entries)) => entries.len(),
            ServerMessage::Reply(_, Reply::AllWritten(grants)) => grants.len(),
            _ => 1,
        };
        calls >= size
    };
    messages.iter().position(fills_it).map_or(messages.len(), |last| last + 1)
}
