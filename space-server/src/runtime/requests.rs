//! What other threads ask of the server's thread.

use std::rc::Rc;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::backend::Backend;
use super::in_process::{InProcessLink, serve};

/// Dropping the channel asks it to stop.
pub enum Request {
    Attach(InProcessLink),
    Visit(Box<dyn FnOnce(Rc<dyn Backend>) + Send>),
}

/// Ends when the channel is dropped, and the clients in this process have said goodbye.
pub async fn answer_requests(
    backend: &Rc<dyn Backend>,
    mut requests: mpsc::UnboundedReceiver<Request>,
) {
    let stopping = watch::Sender::new(false);
    let mut clients = JoinSet::new();
    while let Some(request) = requests.recv().await {
        while clients.try_join_next().is_some() {}
        match request {
            Request::Attach(link) => drop(
                backend
                    .driver()
                    .map(|driver| clients.spawn_local(serve(driver, link, stopping.subscribe()))),
            ),
            Request::Visit(visit) => visit(Rc::clone(backend)),
        }
    }
    stopping.send_replace(true);
    while clients.join_next().await.is_some() {}
}
