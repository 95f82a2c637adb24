//! Gathers effects into batches for the journal.

use super::effects::Effect;

/// How soon effects must be safe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// No reply depends on them.
    #[default]
    Lazy,
    /// Before any later reply or event leaves.
    BeforeReplies,
    /// The same, and synced even in relaxed mode: other spaces and participants rely on them.
    Always,
}

/// Effects that are stored together or not at all.
#[derive(Debug, Default)]
pub struct Batch {
    pub effects: Vec<Effect>,
    pub urgency: Urgency,
}

/// Collects effects, unless the space lives only in memory.
#[derive(Debug)]
pub struct Recorder(Option<Batch>);

impl Recorder {
    pub fn new(is_on: bool) -> Self {
        Self(is_on.then(Batch::default))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub fn record(&mut self, urgency: Urgency, effect: impl FnOnce() -> Effect) {
        self.record_all(urgency, || std::iter::once(effect()));
    }

    pub fn record_all<I: Iterator<Item = Effect>>(
        &mut self,
        urgency: Urgency,
        effects: impl FnOnce() -> I,
    ) {
        if let Some(batch) = &mut self.0 {
            batch.effects.extend(effects());
        }
        self.raise(urgency);
    }

    /// Even without effects this makes a batch, and so stores the time.
    pub fn raise(&mut self, urgency: Urgency) {
        if let Some(batch) = &mut self.0 {
            batch.urgency = batch.urgency.max(urgency);
        }
    }

    pub fn take(&mut self) -> Option<Batch> {
        self.0
            .as_mut()
            .filter(|batch| batch.urgency > Urgency::Lazy || !batch.effects.is_empty())
            .map(std::mem::take)
    }
}
