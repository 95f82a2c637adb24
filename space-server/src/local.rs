//! Serves a `Space` in the server's own process, without the network.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use space_client::__private::{ClientId, ServerMessage, Session, random};
use tokio::sync::watch;

use crate::engine::{Access, Arrival};
use crate::hub::Hub;

/// How often acknowledgements that were in no hurry are collected.
const TICK: Duration = Duration::from_secs(1);

/// Ends its session when dropped, so that no call waits for a server that is gone.
pub struct LocalSession(pub Arc<Session>);

impl Drop for LocalSession {
    fn drop(&mut self) {
        self.0.end();
    }
}

pub async fn serve(hub: Rc<Hub>, local: LocalSession, mut stopping: watch::Receiver<bool>) {
    let session = &*local.0;
    let arrival =
        Arrival { id: ClientId(random()), access: Access::Full, resume: false, retry_window: None };
    let Ok(port) = hub.connect(arrival) else { return };
    let inward = async {
        let mut messages = Vec::new();
        loop {
            poll_fn(|context| session.poll_outgoing(context, &mut messages)).await;
            port.submit(&mut messages).await;
        }
    };
    let outward = async {
        let mut messages = Vec::new();
        while port.next_batch(&mut messages).await {
            // The session was welcomed when it was made. A second welcome would make it resend its calls.
            messages.retain(|message| !matches!(message, ServerMessage::Welcome(_)));
            session.receive(&mut messages);
        }
    };
    let ticks = async {
        loop {
            tokio::time::sleep(TICK).await;
            session.tick(u32::MAX);
        }
    };
    let close_on_stop = async {
        let _ = stopping.wait_for(|stopping| *stopping).await;
        // An ordinary close gives back the takes that have not returned.
        session.begin_close();
        session.ended().await;
    };
    tokio::select! {
        biased;
        () = inward => {}
        () = outward => {}
        () = ticks => {}
        () = session.ended() => {}
        () = close_on_stop => {}
    }
}
