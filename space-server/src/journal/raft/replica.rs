//! What the committed entries come to.

use openraft::{EntryPayload, StoredMembership};
use serde::{Deserialize, Serialize};

use super::types::{Address, Entry, LogId, MemberId, Proposal};
use crate::engine::persistence::{Effect, Stored, decode_effects};

/// All that a snapshot holds beside the effects.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub applied: Option<LogId>,
    pub membership: StoredMembership<MemberId, Address>,
    pub highest_member: MemberId,
    /// The claim of the engine whose pieces are accepted.
    pub leadership: Option<LogId>,
    pub next_piece: u64,
    /// The pieces of a batch whose last has yet to come.
    pub partial: Vec<u8>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Replica {
    pub head: Head,
    pub stored: Stored,
}

/// A batch as its own engine made it. Using it spares the leader a second copy of each entry.
pub struct OwnBatch {
    pub leadership: u64,
    pub last_piece: u64,
    pub effects: Vec<Effect>,
}

impl OwnBatch {
    pub fn ends_with(&self, entry: &Entry) -> bool {
        matches!(entry.payload, EntryPayload::Normal(Proposal::Piece { leadership, number, .. })
            if (leadership, number) == (self.leadership, self.last_piece))
    }
}

impl Replica {
    /// False for a piece that its engine proposed too late, which changes nothing. `own` is the
    /// batch that the entry ends, if this member has it.
    #[cfg(any(test, feature = "cli"))]
    pub fn apply(&mut self, entry: Entry, own: Option<OwnBatch>) -> Result<bool, String> {
        Ok(self.accept(entry, own)?.map(|effects| self.fold(effects)).is_some())
    }

    pub fn fold(&mut self, effects: Vec<Effect>) {
        effects.into_iter().for_each(|effect| self.stored.apply(effect));
    }

    /// The first half of `apply`. It gives what is left to `fold`.
    pub fn accept(
        &mut self,
        Entry { log_id, payload }: Entry,
        own: Option<OwnBatch>,
    ) -> Result<Option<Vec<Effect>>, String> {
        let head = &mut self.head;
        head.applied = Some(log_id);
        match payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(membership) => {
                head.highest_member =
                    membership.nodes().map(|(id, _)| *id).fold(head.highest_member, MemberId::max);
                head.membership = StoredMembership::new(Some(log_id), membership);
            }
            EntryPayload::Normal(Proposal::Claim) => {
                (head.leadership, head.next_piece, head.partial) = (Some(log_id), 0, Vec::new())
            }
            EntryPayload::Normal(Proposal::Piece { leadership, number, is_last, bytes }) => {
                if head.leadership != Some(LogId::new(log_id.leader_id, leadership))
                    || number != head.next_piece
                {
                    return Ok(None);
                }
                head.next_piece += 1;
                if !is_last {
                    head.partial.extend_from_slice(&bytes);
                    return Ok(Some(Vec::new()));
                }
                let mut earlier = std::mem::take(&mut head.partial);
                let effects = match own {
                    Some(own) => Ok(own.effects),
                    None if earlier.is_empty() => decode_effects(&bytes),
                    None => {
                        earlier.extend_from_slice(&bytes);
                        decode_effects(&earlier)
                    }
                };
                return effects.map(Some).map_err(|cause| format!("entry {log_id} does not decode, so the leader may be of a newer version: {cause}"));
            }
        }
        Ok(Some(Vec::new()))
    }
}
