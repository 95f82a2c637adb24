//! Asks the other partitions, so that any one's dashboard shows the whole space.

use std::rc::Rc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use space_client::{Space, SpaceId};
use space_core::codec::decode;
use space_core::routing::Partition;
use space_core::wire::{CallOption, Op, Reply, Topic};
use tokio::time::timeout;

use crate::runtime::{Backend, Inspector};

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Part {
    pub addresses: Vec<String>,
    pub is_own: bool,
    id: SpaceId,
    /// With full access. `None` for this server's own, and for one that has never been reached.
    link: Option<Space>,
}

/// None unless this server serves a partition.
pub async fn parts(inspector: &Inspector) -> Vec<Part> {
    let list = async |backend: Rc<dyn Backend>| {
        let driver = backend.driver()?;
        let (layout, links) = (driver.layout()?, driver.partitions.borrow());
        let part = |(Partition { space, addresses }, index): (&Partition, _)| Part {
            addresses: addresses.clone(),
            is_own: index == layout.own,
            id: *space,
            link: links.get(space).cloned(),
        };
        Some(layout.map.partitions().iter().zip(layout.map.indexes()).map(part).collect())
    };
    inspector.visit(list).await.flatten().unwrap_or_default()
}

impl Part {
    /// `None` if it does not answer.
    pub async fn call(&self, op: Op) -> Option<Reply> {
        let call = self.link.as_ref()?.__call_with(op, vec![CallOption::Part(self.id)]);
        timeout(PATIENCE, call).await.ok()?.ok()
    }
}

/// For each partition its report, unless it is this one or does not answer.
pub async fn reports<T: DeserializeOwned + Send + 'static>(
    parts: &[Part],
    topic: Topic,
) -> Vec<Option<T>> {
    let ask = |part: &Part| {
        let (part, op) = (part.clone(), Op::Inspect(topic.clone()));
        tokio::spawn(async move {
            let Reply::Report(report) = part.call(op).await? else { return None };
            decode(&report).ok()
        })
    };
    let mut reports = Vec::new();
    for asked in parts.iter().map(ask).collect::<Vec<_>>() {
        reports.push(asked.await.ok().flatten());
    }
    reports
}
