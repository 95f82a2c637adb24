//! The transactions that an application's participant has work in.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use space_core::TransactionId;
use space_core::ids::Level;

/// A manager that has crashed tells nobody of the transactions that it lost, so it is asked.
pub(super) const ASK_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Joined,
    Prepared,
    /// Aborted because its manager was out of reach. It must not be joined or prepared again.
    GivenUp,
}

#[derive(Clone, Copy)]
pub(super) struct Watched {
    pub stage: Stage,
    pub manager_heard: Instant,
    /// `None` while its manager is being asked.
    pub ask_at: Option<Instant>,
}

impl Watched {
    pub fn new(stage: Stage) -> Self {
        let now = Instant::now();
        Self { stage, manager_heard: now, ask_at: Some(now + ASK_AFTER) }
    }
}

/// By their top-level transaction, so that ending one costs nothing for the others.
#[derive(Default)]
pub(super) struct Watchlist(HashMap<Level, HashMap<TransactionId, Watched>>);

impl Watchlist {
    pub fn get(&self, id: &TransactionId) -> Option<&Watched> {
        self.0.get(&id.top_level())?.get(id)
    }

    pub fn get_mut(&mut self, id: &TransactionId) -> Option<&mut Watched> {
        self.0.get_mut(&id.top_level())?.get_mut(id)
    }

    pub fn insert(&mut self, id: TransactionId, watched: Watched) {
        self.0.entry(id.top_level()).or_default().insert(id, watched);
    }

    /// As joined, unless it is there already.
    pub fn add(&mut self, id: TransactionId) {
        self.0
            .entry(id.top_level())
            .or_default()
            .entry(id)
            .or_insert_with(|| Watched::new(Stage::Joined));
    }

    pub fn remove(&mut self, id: &TransactionId) -> Option<Watched> {
        let family = self.0.get_mut(&id.top_level())?;
        let watched = family.remove(id);
        if family.is_empty() {
            self.0.remove(&id.top_level());
        }
        watched
    }

    /// Those with the same top-level transaction.
    pub fn family(&self, id: &TransactionId) -> impl Iterator<Item = (&TransactionId, &Watched)> {
        self.0.get(&id.top_level()).into_iter().flatten()
    }

    /// Those whose manager is to be asked now.
    pub fn due(&mut self) -> Vec<TransactionId> {
        let (all, now) = (self.0.values_mut().flatten(), Instant::now());
        all.filter_map(|(id, watched)| {
            watched.ask_at.take_if(|time| *time <= now).map(|_| id.clone())
        })
        .collect()
    }
}
