//! Who may read an entry, and who may take it. A change in that is an event.

use space_core::wire::{Change, Interest};

use crate::engine::store::{Gate, Lineage, Locks};

/// The readers, then the takers. The inner `None` is everyone.
#[derive(Debug, Default)]
pub struct Availability([Option<Option<Lineage>>; 2]);

impl Availability {
    pub fn of(locks: Option<&Locks>) -> Self {
        if locks.is_some_and(|locks| locks.due.is_some()) {
            return Self::default();
        }
        let gates = locks.map_or([Gate::Anyone; 2], |locks| [locks.read_gate(), locks.take_gate()]);
        Self(gates.map(|gate| match gate {
            Gate::Anyone => Some(None),
            Gate::Within(owner) => Some(Some(owner.clone())),
            Gate::Nobody => None,
        }))
    }

    /// `None` if nobody may read it. The inner `None` is everyone.
    pub fn readers(&self) -> Option<Option<&Lineage>> {
        self.0[0].as_ref().map(Option::as_ref)
    }

    /// The event that a registration gets when this follows `before`.
    pub fn change_from(
        &self,
        before: &Self,
        under: Option<&Lineage>,
        interest: Interest,
    ) -> Option<Change> {
        match (before.lets(under), self.lets(under), interest) {
            ([false, _], [true, _], _) => Some(Change::Visible),
            ([_, false], [_, true], Interest::Availability) => Some(Change::Takeable),
            _ => None,
        }
    }

    fn lets(&self, under: Option<&Lineage>) -> [bool; 2] {
        self.0.each_ref().map(|gate| {
            gate.as_ref()
                .is_some_and(|owner| owner.as_ref().is_none_or(|owner| owner.encloses(under)))
        })
    }
}
