//! Sets up a member's data folder, and reads one.

use std::sync::Arc;

use openraft::StoredMembership;
use serde::{Deserialize, Serialize};
use space_core::__private::Secret;
use space_core::SpaceId;

use super::log::{Index, RaftLog, Sizes, remove_files_before};
use super::replica::{Head, Replica};
use super::snapshots::SnapshotFile;
use super::{Address, LogId, MemberId, Membership};
use crate::engine::stored::Stored;
use crate::journal::disk::folder::{Folder, Listing, Part};
use crate::journal::disk::load::{Loaded, read_files};
use crate::journal::disk::log::Log;
use crate::journal::disk::open::{resume, set_up};
use crate::journal::disk::writer::Writer;
use crate::net::Secrets;
use crate::{Damage, ServerError};

/// Who a member is. It never changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Badge {
    pub id: MemberId,
    pub address: Address,
    pub space: SpaceId,
    /// Members prove to each other that they know it.
    pub secret: Secret<[u8; 32]>,
    /// All members when this one was made, for until it has heard of them.
    pub first_members: Vec<Address>,
}

impl Badge {
    /// A founding member starts from a state and a membership. One that joins later gets those from the leader.
    pub fn set_up(
        &self,
        folder: &dyn Folder,
        secrets: &Secrets,
        founding: Option<(Stored, Membership)>,
    ) -> Result<(), ServerError> {
        Listing::of(folder)?.require_fresh(folder)?;
        set_up(folder, secrets, |folder| {
            Writer::single(folder, Part::Member, self)?.finish(folder)?;
            if let Some((stored, membership)) = founding {
                // This is the entry with which openraft itself would begin a cluster.
                let (applied, highest_member) =
                    (Some(LogId::default()), membership.voter_ids().max().unwrap_or_default());
                let head = Head {
                    applied,
                    highest_member,
                    membership: StoredMembership::new(applied, membership),
                    ..Head::default()
                };
                Replica { head, stored }.write(folder, 0)?;
            }
            Log::create(folder, 1, 0).map(drop)
        })
    }
}

/// All that can be read of a folder, which has not been changed.
struct Unopened {
    files: Loaded,
    badge: Option<Badge>,
    replica: Replica,
    snapshot_bytes: u64,
    index: Index,
}

pub struct Opened {
    pub secrets: Secrets,
    pub badge: Badge,
    pub replica: Replica,
    pub snapshot_bytes: u64,
    pub log: RaftLog,
}

impl Unopened {
    fn read(folder: &dyn Folder, sizes: Sizes) -> Result<Self, ServerError> {
        let (mut badge, mut replica, mut snapshot_bytes, mut index) =
            (None, Replica::default(), 0, Index::default());
        let mut files = read_files(folder, &mut |part, offset, content| {
            match part {
                Part::Log(number) => index.apply(
                    postcard::from_bytes(content).map_err(|cause| cause.to_string())?,
                    number,
                    offset,
                    sizes.cache,
                ),
                Part::Member => {
                    badge = Some(postcard::from_bytes(content).map_err(|cause| cause.to_string())?)
                }
                _ => {
                    snapshot_bytes = offset + content.len() as u64;
                    replica.read_record(offset, content)?;
                }
            }
            Ok(())
        })?;
        if let Some(purged) =
            index.standing.purged.filter(|purged| Some(*purged) > replica.head.applied)
        {
            files.damage.push(Damage::at(
                folder,
                Part::Snapshot(purged.index),
                0,
                "the file, or a later snapshot, is missing",
            ));
        }
        if let Some(missing) = index.first_missing() {
            let oldest = Listing::of(folder)?.logs().next().unwrap_or(1);
            files.damage.push(Damage::at(
                folder,
                Part::Log(oldest.saturating_sub(1)),
                0,
                format_args!("the file with entry {missing} is missing"),
            ));
        }
        Ok(Self { files, badge, replica, snapshot_bytes, index })
    }

    /// A received snapshot is stored before openraft hears of it, so a crash can leave a log that it has outrun.
    fn log_goes_on_from_snapshot(&self) -> bool {
        let applied = self.replica.head.applied;
        applied == self.index.standing.purged
            || applied.is_some_and(|id| self.index.id_at(id.index) == applied)
    }
}

pub fn open(folder: Arc<dyn Folder>, sizes: Sizes) -> Result<Opened, ServerError> {
    let unopened = Unopened::read(&*folder, sizes)?;
    let goes_on = unopened.log_goes_on_from_snapshot();
    let Unopened { mut files, badge, replica, snapshot_bytes, index } = unopened;
    let (secrets, newest) = resume(&*folder, &mut files)?;
    let badge = badge.ok_or_else(|| {
        ServerError::Damaged(Damage::at(&*folder, Part::Member, 0, "the file is empty"))
    })?;
    let mut log = RaftLog::new(Arc::clone(&folder), newest, index, sizes);
    if !goes_on {
        log.write(|standing| standing.purged = replica.head.applied, Some(0), Vec::new())?;
    }
    remove_files_before(&*folder, log.first_needed_file())?;
    SnapshotFile { folder, index: replica.head.applied.unwrap_or_default().index }
        .remove_older()?;
    Ok(Opened { secrets, badge, replica, snapshot_bytes, log })
}

/// The space as far as this member knows it. Entries that it has not seen committed count too, since
/// they may have been.
pub fn load_stored(folder: &dyn Folder) -> Result<Loaded, ServerError> {
    let unopened = Unopened::read(folder, super::log::SIZES)?;
    let goes_on = unopened.log_goes_on_from_snapshot() || !unopened.files.damage.is_empty();
    let Unopened { mut files, mut replica, index, .. } = unopened;
    let next = |replica: &Replica| replica.head.applied.map_or(0, |id| id.index.saturating_add(1));
    while goes_on
        && let entries = index.read(folder, next(&replica).., 1 << 20)?
        && !entries.is_empty()
    {
        for entry in entries {
            // After damage, what follows a gap is better than nothing.
            if let openraft::EntryPayload::Normal(super::Proposal::Piece { reign, number, .. }) =
                entry.payload
                && entry.log_id.index != next(&replica)
            {
                let head = &mut replica.head;
                (head.reign, head.next_piece, head.partial) =
                    (Some(LogId::new(entry.log_id.leader_id, reign)), number, Vec::new());
            }
            if let Err(cause) = replica.apply(entry, &mut None) {
                files.damage.push(Damage::at(folder, Part::Member, 0, cause));
            }
        }
    }
    Ok(Loaded { stored: replica.stored, ..files })
}
