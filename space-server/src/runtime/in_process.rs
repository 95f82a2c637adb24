//! Serves a `Space` in the server's own process, without the network.
//!
//! As over the network, the session is driven on the caller's runtime, and only whole batches of
//! messages cross between the threads.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use space_client::net::Reading;
use space_client::random::random;
use space_client::session::Session;
use space_core::RawEntry;
use space_core::ids::ClientId;
use space_core::wire::{Access, ClientMessage, Features, Op, ServerMessage, Welcome};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

use super::channel::ClientChannel;
use super::driver::EngineDriver;
use super::inbox::Inbox;
use crate::engine::clients::{ConnectRequest, Layout};

/// How often acknowledgements that were in no hurry are collected.
const TICK: Duration = Duration::from_secs(1);

/// How long a stop waits for a client's goodbye. Its runtime may be busy with something else.
const GOODBYE: Duration = Duration::from_secs(1);

/// How many batches may be on their way, in each direction.
const BATCHES: usize = 16;

const SPARES: usize = 4;
const SPARE_MESSAGES: usize = 1024;

/// The largest entry that is copied rather than shared.
const COPIED_BYTES: usize = 4096;

/// The server's end.
pub struct InProcessLink {
    session: Arc<Session>,
    calls: mpsc::Receiver<Vec<ClientMessage>>,
    replies: mpsc::Sender<Vec<ServerMessage>>,
    spares: (Arc<Spares<ClientMessage>>, Arc<Spares<ServerMessage>>),
}

/// Emptied batches on their way back. Each large allocation would make the caller's small ones slower.
///
/// Each thread works on a list of its own. One long copy gets a batch out of the other's cache sooner
/// than going through it a message at a time does.
struct Spares<T>(Mutex<Vec<Vec<T>>>);

impl<T> Spares<T> {
    fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::default()))
    }

    /// Moves the messages into a batch for the other thread.
    fn fill(&self, own: &mut Vec<T>) -> Vec<T> {
        let spare = self.0.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let mut batch = spare.unwrap_or_default();
        batch.append(own);
        own.shrink_to(SPARE_MESSAGES);
        batch
    }

    /// Moves them out of one that has come.
    fn empty(&self, mut batch: Vec<T>, own: &mut Vec<T>) {
        own.shrink_to(SPARE_MESSAGES);
        own.append(&mut batch);
        let mut spares = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if spares.len() < SPARES && (1..=SPARE_MESSAGES).contains(&batch.capacity()) {
            spares.push(batch);
        }
    }
}

/// So that no call waits for a server or a runtime that is gone.
struct EndOnDrop(Arc<Session>);

impl Drop for EndOnDrop {
    fn drop(&mut self) {
        self.0.end();
    }
}

pub fn connect_in_process(
    welcome: Welcome,
    layout: Option<&Layout>,
    runtime: &Handle,
) -> (Arc<Session>, InProcessLink) {
    let ((call_sender, calls), (replies, mut reply_receiver)) =
        (mpsc::channel(BATCHES), mpsc::channel(BATCHES));
    let session = Arc::new(Session::default());
    session.receive([
        ServerMessage::Knows(Features::of_server(layout.is_some())),
        ServerMessage::Welcome(welcome),
    ]);
    session.receive(
        layout.map(|layout| ServerMessage::Partitions(Arc::clone(&layout.map), layout.own)),
    );
    session.note_new_connection();
    let guard = EndOnDrop(Arc::clone(&session));
    let spares = (Spares::new(), Spares::new());
    let (spare_calls, spare_replies) = spares.clone();
    runtime.spawn(async move {
        let session = &*guard.0;
        let send = async {
            let mut batch = Vec::new();
            loop {
                poll_fn(|context| session.poll_outgoing(context, &mut batch)).await;
                call_sender.send(spare_calls.fill(&mut batch)).await.map_err(drop)?;
            }
        };
        let receive = async move |batch: &mut Vec<_>| {
            let replies = reply_receiver.recv().await.ok_or(())?;
            spare_replies.empty(replies, batch);
            Ok::<_, ()>(())
        };
        let ticks = async {
            loop {
                tokio::time::sleep(TICK).await;
                session.tick(u32::MAX);
            }
        };
        tokio::select! {
            biased;
            _ = session.pump(send, receive) => {}
            () = ticks => {}
            () = session.ended() => {}
        }
    });
    (Arc::clone(&session), InProcessLink { session, calls, replies, spares })
}

pub async fn serve(
    driver: Rc<EngineDriver>,
    link: InProcessLink,
    mut stopping: watch::Receiver<bool>,
) {
    let InProcessLink { session, mut calls, replies, spares: (spare_calls, spare_replies) } = link;
    let request = ConnectRequest {
        id: ClientId(random()),
        access: Access::Full,
        resume: false,
        retry_window: None,
    };
    let Ok(channel) = ClientChannel::open(&driver, request, None) else { return };
    channel.introduce(session.introduction(None));
    let inward = async {
        let mut inbox = Inbox::default();
        let mut messages = Vec::new();
        while let Some(batch) = calls.recv().await {
            spare_calls.empty(batch, &mut messages);
            messages.iter_mut().for_each(adopt_entry);
            inbox.fill(&mut messages);
            while !inbox.is_empty() {
                channel.room_beyond(Reading::ControlOnly).await;
                channel.submit(&mut inbox).await;
            }
            // The replies leave now, so that the client works on them during the next batch.
            tokio::task::yield_now().await;
        }
    };
    let outward = async {
        let mut messages = Vec::new();
        while channel.next_batch(&mut messages).await {
            // The session was welcomed when it was made. A second welcome would make it resend its calls.
            if let Some(ServerMessage::Welcome(_)) = messages.first() {
                messages.remove(0);
            }
            if replies.send(spare_replies.fill(&mut messages)).await.is_err() {
                return;
            }
        }
    };
    let close_on_stop = async {
        let _ = stopping.wait_for(|stopping| *stopping).await;
        // An ordinary close gives back the takes that have not returned.
        session.begin_close();
        tokio::time::sleep(GOODBYE).await;
    };
    tokio::select! {
        biased;
        () = inward => {}
        () = outward => {}
        () = close_on_stop => {}
    }
}

/// Copies a small entry to this thread. Freeing what another thread has allocated would cost more,
/// since the two would then fight over the allocator's lock.
fn adopt_entry(message: &mut ClientMessage) {
    if let ClientMessage::Call(_, Op::Write { entry, .. }) = message
        && entry.body().len() <= COPIED_BYTES
    {
        *entry = RawEntry::from_parts(entry.shape().clone(), entry.body()[..].into());
    }
}
