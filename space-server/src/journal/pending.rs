//! The batches that a journal has been given, and has yet to make safe.

use std::collections::VecDeque;

use space_core::wire::Message;

use super::interface::Position;
use crate::engine::persistence::Effect;

/// Charged for each waiting effect beside its entry's bytes.
const EFFECT_OVERHEAD: usize = 128;

/// The batches that are not safe yet.
#[derive(Default)]
pub struct PendingBatches {
    /// The last that output must wait for.
    pub awaited: Position,
    pub safe: Position,
    pub sizes: VecDeque<usize>,
    pub bytes: usize,
}

impl PendingBatches {
    /// Gives the batch's position, and about its size.
    pub fn add(&mut self, effects: &[Effect], is_awaited: bool) -> (Position, usize) {
        let size = effects.iter().map(|effect| effect.entry_bytes() + EFFECT_OVERHEAD).sum();
        self.sizes.push_back(size);
        self.bytes += size;
        let position = Position(self.safe.0 + self.sizes.len() as u64);
        if is_awaited {
            self.awaited = position;
        }
        (position, size)
    }

    pub fn confirm(&mut self, position: Position) {
        self.bytes -= self.sizes.drain(..(position.0 - self.safe.0) as usize).sum::<usize>();
        self.safe = position;
    }
}
