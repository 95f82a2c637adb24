//! Lets the tests that count clients and waiters run on partitions too.

use space_core::routing::Rule;
use space_core::wire::{Op, Reply, Topic};

use crate::support::*;

/// Each client, and each lookup that waits, shows there exactly once.
pub struct Home {
    observer: Space,
    /// Each is a client, which waits for demands.
    others: usize,
}

#[derive(serde::Deserialize)]
struct Counts {
    clients: usize,
    waiters: usize,
    registrations: usize,
}

impl Home {
    pub async fn of(server: &Server, partitions: usize) -> Self {
        let (observer, others) =
            (Space::builder().__alone().connect(server.url()).await.unwrap(), partitions - 1);
        observer
            .__call(Op::Rule { type_name: Job::NAME.into(), declared: Some(Rule::Unrouted) })
            .await
            .unwrap();
        until(async || server.stats().await.unwrap().waiters == partitions * others).await;
        Self { observer, others }
    }

    pub async fn stand_for_all(&self, stats: &mut Stats) {
        let Ok(Reply::Report(report)) = self.observer.__call(Op::Inspect(Topic::Overview)).await
        else {
            panic!("no report")
        };
        let counts: Counts = space_core::codec::decode(&report).unwrap();
        (stats.clients, stats.waiters, stats.registrations) = (
            counts.clients - self.others - 1,
            counts.waiters.wrapping_sub(self.others),
            counts.registrations,
        );
    }
}
