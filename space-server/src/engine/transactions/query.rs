//! A call that this space makes on another space's manager.

use space_core::SpaceId;
use space_core::ids::Serial;
use space_core::wire::{CallOption, Op};

use crate::engine::ids::WaiterId;

/// Its result must be handed back with its purpose, a failure too.
#[derive(Clone, Debug)]
pub struct Query {
    pub manager: SpaceId,
    pub op: Op,
    pub option: Option<CallOption>,
    pub purpose: QueryPurpose,
}

#[derive(Clone, Copy, Debug)]
pub enum QueryPurpose {
    Join(Serial),
    State(Serial),
    Promote(Serial),
    Forward(WaiterId),
    /// A call ends a child that a restart has lost, and waits for an ancestor's state.
    Orphan(WaiterId),
    /// A named token's call waits to have its key checked.
    Key(WaiterId),
    /// A call waits for the home partition to give a type's rule.
    Rule(WaiterId),
    /// This partition tells that one where it is reached.
    Relocation(SpaceId),
    /// The manager asks again, or finds out by itself, if this is lost.
    Unawaited,
}
