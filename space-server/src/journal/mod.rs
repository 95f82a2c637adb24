//! What makes the engine's effects last.
//!
//! The engine runs ahead. Its effects go to a journal in numbered batches, and its output is held
//! back until the journal says that the batches before it are safe.

pub mod disk;
#[cfg(feature = "cluster")]
pub mod raft;

use std::collections::VecDeque;
use std::task::{Context, Poll};

use space_client::__private::{Epoch, Message, random};
use space_core::SpaceId;

use crate::ServerError;
use crate::engine::Engine;
use crate::engine::effects::{Effect, Run};
use crate::engine::time::Time;

/// The number of a batch. Those of one run count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

/// Clients are not read from while more than this waits to be made safe.
const BACKLOG_BYTES: usize = 64 << 20;
/// Charged for each waiting effect beside its entry's bytes.
const EFFECT_OVERHEAD: usize = 128;

/// The batches that are not safe yet.
#[derive(Default)]
struct Backlog {
    /// The last that output must wait for.
    awaited: Position,
    safe: Position,
    sizes: VecDeque<usize>,
    bytes: usize,
}

impl Backlog {
    /// Gives the batch's position, and about its size.
    fn add(&mut self, effects: &[Effect], is_awaited: bool) -> (Position, usize) {
        let size = effects.iter().map(|effect| effect.entry_bytes() + EFFECT_OVERHEAD).sum();
        self.sizes.push_back(size);
        self.bytes += size;
        let position = Position(self.safe.0 + self.sizes.len() as u64);
        if is_awaited {
            self.awaited = position;
        }
        (position, size)
    }

    fn confirm(&mut self, position: Position) {
        self.bytes -= self.sizes.drain(..(position.0 - self.safe.0) as usize).sum::<usize>();
        self.safe = position;
    }

    fn is_congested(&self) -> bool {
        self.bytes > BACKLOG_BYTES
    }
}

/// The run after `last`, or the first of a new space.
pub fn next_run(last: Option<Run>, relaxed: bool, now: Time) -> Run {
    let space = last.map_or_else(|| SpaceId(u64::from_le_bytes(random())), |last| last.space);
    // Counting alone would repeat the epochs, and so the ids, of a folder that was later copied back.
    let epoch = Epoch(now.0.max(last.map_or(0, |last| last.epoch.0.saturating_add(1))));
    Run { space, epoch, relaxed }
}

pub trait Journal {
    /// Takes the engine's new effects. Gives the position that all its output so far must wait for.
    fn append(&mut self, engine: &mut Engine, has_output: bool) -> Position;

    /// The position up to which all batches are safe.
    fn safe(&self) -> Position;

    /// Whether the engine should be given no more calls for now.
    fn is_congested(&self) -> bool;

    /// Ready whenever something has advanced. After an error nothing more becomes safe.
    fn poll_progress(
        &mut self,
        context: &mut Context<'_>,
        engine: &Engine,
    ) -> Poll<Result<(), ServerError>>;

    /// Makes all that was appended last, and lets go of the storage. This blocks.
    fn close(&mut self) -> Result<(), ServerError>;
}

/// The journal of a space that lasts only as long as its process.
pub struct Memory;

impl Journal for Memory {
    fn append(&mut self, _: &mut Engine, _: bool) -> Position {
        Position::default()
    }

    fn safe(&self) -> Position {
        Position::default()
    }

    fn is_congested(&self) -> bool {
        false
    }

    fn poll_progress(&mut self, _: &mut Context<'_>, _: &Engine) -> Poll<Result<(), ServerError>> {
        Poll::Pending
    }

    fn close(&mut self) -> Result<(), ServerError> {
        Ok(())
    }
}
