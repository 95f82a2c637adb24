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
                let mut messages = incoming.drain(..);
                loop {
                    let count = next_group(messages.as_slice(), group);
                    self.receive(messages.by_ref().take(count));
                    if messages.len() == 0 {
                        break;
                    }
                    let_woken_tasks_run().await;
                }
            }
        };
        tokio::select! {
            biased;
            lost = sending => lost,
            lost = receiving => lost,
        }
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

/// Unlike tokio's `yield_now`, this does not wait for the runtime to poll for IO.
async fn let_woken_tasks_run() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
