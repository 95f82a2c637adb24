//! The sessions with the partitions of one map.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use space_core::routing::{Partition, PartitionIndex, PartitionMap};
use space_core::{Error, SpaceId};

use super::hits::Hits;
use crate::session::Session;

/// Starts a session with a partition, without waiting for it.
pub type Dial = Box<dyn Fn(&Partition) -> Result<Arc<Session>, Error> + Send + Sync>;

#[derive(Debug)]
pub(crate) struct Partitions {
    pub(crate) map: Arc<PartitionMap>,
    sessions: Vec<Arc<Session>>,
    /// Where the next call that can go anywhere starts.
    turn: AtomicUsize,
    /// Of all takes but those of workers, which have their own.
    pub(crate) hits: Hits,
}

impl Partitions {
    /// `first` is the session that has told of the map.
    pub(crate) fn new(
        map: Arc<PartitionMap>,
        own: PartitionIndex,
        first: &Arc<Session>,
        dial: &Dial,
    ) -> Result<Self, Error> {
        let session = |(index, partition): (_, &Partition)| match index == own {
            true => Ok(Arc::clone(first)),
            false => dial(partition).inspect(|session| session.set_guide(first, partition.clone())),
        };
        let sessions =
            map.indexes().zip(map.partitions()).map(session).collect::<Result<_, _>>()?;
        let [start] = crate::random::random();
        Ok(Self { map, sessions, turn: usize::from(start).into(), hits: Hits::default() })
    }

    pub(crate) fn session(&self, index: PartitionIndex) -> &Arc<Session> {
        &self.sessions[usize::from(index.0)]
    }

    pub(crate) fn sessions(&self) -> &[Arc<Session>] {
        &self.sessions
    }

    pub(crate) fn id_of(&self, session: &Arc<Session>) -> Option<SpaceId> {
        let position = self.sessions.iter().position(|other| Arc::ptr_eq(other, session))?;
        Some(self.map.partitions()[position].space)
    }

    /// Home passes on what concerns a transaction of another space.
    pub(crate) fn manager(&self, space: SpaceId) -> PartitionIndex {
        self.map.index_of(space).unwrap_or(PartitionIndex::HOME)
    }

    /// The places, starting with another each time, and with those last that are out of reach.
    pub(crate) fn in_turn(&self, places: &[PartitionIndex]) -> Vec<PartitionIndex> {
        let mut places = places.to_vec();
        let turn = self.turn.fetch_add(1, Relaxed).checked_rem(places.len()).unwrap_or(0);
        places.rotate_left(turn);
        places.sort_by_key(|place| !self.session(*place).was_last_heard());
        places
    }

    /// Home, unless it is out of reach and another is not.
    pub(crate) fn first_reachable(&self) -> &Arc<Session> {
        self.sessions.iter().find(|session| session.was_last_heard()).unwrap_or(&self.sessions[0])
    }
}
