//! This server's place among the partitions of a space, and where the others are reached.

use space_core::SpaceId;
use space_core::routing::Partition;
use space_core::wire::{Features, Op, ServerMessage};

use super::state::Engine;
use crate::engine::clients::Layout;
use crate::engine::ids::ClientKey;
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::transactions::QueryPurpose;

impl Engine {
    pub fn layout(&self) -> Option<&Layout> {
        self.placement.layout.as_ref()
    }

    /// Makes this a partition, before any client has come.
    pub fn set_layout(&mut self, layout: Layout) {
        self.next_serial = layout.first_serial(self.next_serial);
        self.recorder.record(Urgency::Always, || Effect::Partitioned(Box::new(layout.clone())));
        self.credentials.admit_partitions(Some(layout.token.clone()));
        self.placement.layout = Some(layout);
    }

    pub(super) fn is_partition(&self, space: SpaceId) -> bool {
        self.layout().is_some_and(|layout| layout.map.index_of(space).is_some())
    }

    pub(super) fn mention_partitions(&mut self, client: ClientKey) {
        if let Some(Layout { map, own, .. }) = self.layout()
            && self.clients[client].knows.includes(Features::PARTITIONS)
        {
            self.output.push((client, ServerMessage::Partitions(map.clone(), *own)));
        }
    }

    pub(super) fn relocate(&mut self, partition: &Partition) {
        if let Some(layout) = &mut self.placement.layout
            && let Some(map) = layout.map.relocated(partition)
        {
            layout.map = map.into();
            self.recorder.record(Urgency::Always, || Effect::Partitioned(Box::new(layout.clone())));
            let clients = Vec::from_iter(self.clients.iter().map(|(client, _)| client));
            clients.into_iter().for_each(|client| self.mention_partitions(client));
        }
    }

    /// Each leader does this, since the one before may have failed to.
    #[cfg(feature = "cluster")]
    pub(super) fn spread_own_addresses(&mut self) {
        let Some(map) = self.layout().map(|layout| layout.map.clone()) else { return };
        let own = self.own_partition();
        self.relocate(&own);
        let others = map.partitions().iter().filter(|other| other.space != own.space);
        others.for_each(|other| self.tell_own_addresses(other.space));
    }

    pub(super) fn tell_own_addresses(&mut self, other: SpaceId) {
        self.query(other, Op::Relocate(self.own_partition()), QueryPurpose::Relocation(other));
    }

    fn own_partition(&self) -> Partition {
        Partition { space: self.run.space, addresses: self.addresses.clone() }
    }
}
