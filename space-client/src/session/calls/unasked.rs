//! The calls that a client makes by itself: for transaction ids in advance, and to declare routing fields.

use std::time::Instant;

use space_core::routing::Rule;
use space_core::wire::{CallOption, Features, Grant, Op, Span, reserved_ids};

use super::Calls;
use crate::session::spread::Spread;

/// With this many calls open, a client holds many transaction ids in advance.
const BUSY_CALLS: usize = 8;

impl Calls {
    /// A sole server keeps the rules for a later split.
    pub(super) fn declare_rules(&mut self, op: &Op) {
        if self.spread != Spread::Sole || !self.server_knows.includes(Features::PARTITIONS) {
            return;
        }
        for shape in op.entries().map(|entry| entry.shape()) {
            if let Some(field) =
                shape.routing.as_ref().filter(|_| !self.declared.contains(&shape.name))
            {
                self.declared.insert(shape.name.clone());
                let declared = Some(Rule::By(field.clone()));
                _ = self.open(
                    Op::Rule { type_name: shape.name.clone(), declared },
                    Vec::new(),
                    None,
                );
            }
        }
    }

    /// An id for a top-level transaction, if one can be had without asking.
    pub fn take_reserved(&mut self, lease: Span) -> Option<(Grant, Instant)> {
        if self.open.len() < BUSY_CALLS && !self.reserve.is_far() {
            return None;
        }
        let now = Instant::now();
        let id = if self.reserve.is_fresh(now) { self.reserve.take() } else { None };
        self.keep_stocked(lease);
        id.map(|id| (id, now))
    }

    /// The same, but it may be from before a restart.
    pub fn take_spare(&mut self, lease: Span) -> Option<Grant> {
        let spare = self.reserve.take();
        self.keep_stocked(lease);
        spare
    }

    /// Ids that are never used cost the server too, so only a busy client asks for many.
    fn keep_stocked(&mut self, lease: Span) {
        let options = match self.open.len() {
            BUSY_CALLS.. => Vec::new(),
            _ if self.server_knows.includes(Features::AHEAD) => vec![CallOption::Few],
            _ => return,
        };
        if self.reserve.should_ask(reserved_ids(&options)) {
            _ = self.open(Op::Reserve { lease }, options, None);
        }
    }
}
