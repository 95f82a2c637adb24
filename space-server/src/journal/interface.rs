//! What the driver needs of a journal, and the journal that keeps nothing.

use std::task::{Context, Poll};
use std::time::Duration;

use crate::engine::Engine;
use crate::error::ServerError;

/// The number of a batch. Those of one run count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub(super) u64);

pub trait Journal {
    /// Takes the engine's new effects. Gives the position that all its output so far must wait for.
    fn append(&mut self, engine: &mut Engine, has_output: bool) -> Position;

    /// The position up to which all batches are safe.
    fn safe(&self) -> Position;

    /// About how many bytes wait to be made safe.
    fn backlog(&self) -> usize;

    /// A large transaction is staged only while the backlog is within this.
    fn window(&self) -> usize {
        1 << 20
    }

    /// If nothing has become safe for this long, something is wrong.
    fn patience(&self) -> Duration {
        Duration::from_secs(5)
    }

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

    fn backlog(&self) -> usize {
        0
    }

    fn poll_progress(&mut self, _: &mut Context<'_>, _: &Engine) -> Poll<Result<(), ServerError>> {
        Poll::Pending
    }

    fn close(&mut self) -> Result<(), ServerError> {
        Ok(())
    }
}
