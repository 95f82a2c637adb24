//! All partitions of a space in one process, for tests.

use std::sync::Arc;

use space_client::{Error, Space};
use space_core::routing::{MAX_PARTITIONS, Partition, PartitionMap};
use tokio::runtime::Handle;

use super::instance::Instance;
use crate::builder::ServerBuilder;
use crate::engine::clients::Layout;
use crate::error::ServerError;
use crate::journal::files::{Secrets, new_token};
use crate::runtime::{Request, connect_in_process};

pub(super) async fn start_all(
    mut settings: ServerBuilder,
    count: usize,
) -> Result<Vec<Instance>, ServerError> {
    if !(1..=MAX_PARTITIONS).contains(&count) {
        return Err(ServerError::Config(format!("a space has 1 to {MAX_PARTITIONS} partitions")));
    } else if settings.data_dir.is_some() {
        return Err(ServerError::Config("partitions in one process have no data folder; make folders with `space partition init`, and start a server on each".to_owned()));
    }
    let Secrets { key, tokens, .. } = Secrets::generate()?;
    settings.shared = Some((key, tokens));
    let mut instances = Vec::new();
    for _ in 0..count {
        instances.push(Instance::start(settings.clone()).await?);
        settings.listen.iter_mut().for_each(|address| address.set_port(0));
        #[cfg(feature = "dashboard")]
        settings.http.take();
    }
    let describe = |Instance { running, .. }: &Instance| Partition {
        space: running.welcome.space,
        addresses: vec![running.url.address()],
    };
    let map = PartitionMap::even(1, instances.iter().map(describe).collect());
    let (map, token) = (Arc::new(map.map_err(ServerError::internal)?), new_token());
    for (instance, own) in instances.iter_mut().zip(map.indexes()) {
        let layout = instance
            .layout
            .insert(Layout { map: Arc::clone(&map), own, token: token.clone() })
            .clone();
        instance
            .inspector()
            .peek(|engine, _| engine.set_layout(layout))
            .await
            .ok_or(ServerError::NotServing)?;
    }
    // Only now would each let the others in.
    instances.iter().for_each(|instance| instance.peers.send_modify(|_| {}));
    Ok(instances)
}

/// A client that reaches all of them without the network.
pub(super) fn connect_to_all(instances: &[Instance], runtime: Handle) -> Space {
    let reach = |Instance { running, requests, layout, .. }: &Instance| {
        let (welcome, requests, layout, runtime) =
            (running.welcome, requests.downgrade(), layout.clone(), runtime.clone());
        let attach = move || {
            let (session, link) = connect_in_process(welcome, layout.as_ref(), &runtime);
            // If the server has stopped, dropping the link closes the client.
            requests.upgrade().map(|requests| requests.send(Request::Attach(link)));
            session
        };
        (welcome.space, attach)
    };
    let all: Vec<_> = instances.iter().map(reach).collect();
    let first = all[0].1();
    let dial = move |partition: &Partition| {
        all.iter()
            .find(|(space, _)| *space == partition.space)
            .map(|(_, attach)| attach())
            .ok_or(Error::Closed)
    };
    Space::from_session(first, Some(Box::new(dial)), runtime, std::time::Duration::ZERO)
}
