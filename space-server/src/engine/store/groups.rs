//! The entries of each group, whatever their state. The earliest is its head.

use hashbrown::hash_table::Entry;
use space_core::ids::Serial;

use super::buckets::KEY_BYTES;
use super::record::Slot;
use crate::engine::collections::{FewSet, ShardedTable};

type Member = (Serial, Slot);

const GROUP_BYTES: usize = KEY_BYTES + size_of::<Group>();
const MEMBER_BYTES: usize = 20;

/// By the keyed hashes of their values.
#[derive(Debug, Default)]
pub struct Groups {
    groups: ShardedTable<Group>,
    bytes: usize,
}

#[derive(Debug)]
struct Group {
    head: Member,
    /// Many groups never have a second entry.
    rest: Option<Box<FewSet<Member>>>,
}

impl Groups {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn is_head(&self, group: u64, serial: Serial) -> bool {
        self.groups.get(group).is_some_and(|group| group.head.0 == serial)
    }

    /// The one that would be the head without the present one.
    pub fn second(&self, group: u64) -> Option<Member> {
        self.groups.get(group)?.rest.as_ref()?.iter().next()
    }

    /// The entry must be later than all others of its group. True if it is the head.
    pub fn join(&mut self, group: u64, member: Member) -> bool {
        match self.groups.entry(group) {
            Entry::Vacant(vacant) => {
                vacant.insert((group, Group { head: member, rest: None }));
                self.bytes += GROUP_BYTES;
                true
            }
            Entry::Occupied(occupied) => {
                let rest = &mut occupied.into_mut().1.rest;
                self.bytes +=
                    MEMBER_BYTES + if rest.is_none() { size_of::<FewSet<Member>>() } else { 0 };
                rest.get_or_insert_default().insert(member);
                false
            }
        }
    }

    /// Gives the entry that has become the head through this.
    pub fn leave(&mut self, key: u64, member: Member) -> Option<Slot> {
        let group = self.groups.get_mut(key)?;
        let was_head = group.head == member;
        match &mut group.rest {
            Some(rest) if !was_head => rest.remove(member),
            Some(rest) if !rest.is_empty() => group.head = rest.pop_first()?,
            rest => {
                self.bytes -=
                    GROUP_BYTES + if rest.is_some() { size_of::<FewSet<Member>>() } else { 0 };
                self.groups.remove(key);
                return None;
            }
        }
        self.bytes -= MEMBER_BYTES;
        was_head.then_some(group.head.1)
    }

    /// Frees one group for each item.
    pub fn dismantle(self) -> impl Iterator<Item = ()> {
        self.groups.into_values().map(drop)
    }
}
