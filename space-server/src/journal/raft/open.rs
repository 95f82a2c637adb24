//! Reads a member's data folder, and gets it ready for a run.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use space_core::SpaceId;
use space_core::wire::Secret;

use super::disk_watch::WatchedFolder;
use super::log_files::{RaftLog, Sizes, remove_files_before};
use super::log_index::LogIndex;
use super::replica::Replica;
use super::types::{Address, MemberId, SnapshotFile};
use crate::error::{Damage, ServerError};
use crate::journal::files::{
    DataFile, Folder, FolderListing, Loaded, Secrets, raise_format, read_files, resume,
};

/// Who a member is. It never changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberIdentity {
    pub id: MemberId,
    pub address: Address,
    pub space: SpaceId,
    /// Members prove to each other that they know it.
    pub secret: Secret<[u8; 32]>,
    /// All members when this one was made, for until it has heard of them.
    pub first_members: Vec<Address>,
}

/// All that can be read of a folder, which has not been changed.
pub(super) struct Unopened {
    pub files: Loaded,
    pub identity: Option<MemberIdentity>,
    pub replica: Replica,
    snapshot_bytes: u64,
    pub index: LogIndex,
}

pub struct OpenedMember {
    pub secrets: Secrets,
    pub identity: MemberIdentity,
    pub replica: Replica,
    pub snapshot_bytes: u64,
    pub log: RaftLog,
}

impl Unopened {
    pub fn read(folder: &dyn Folder, sizes: Sizes) -> Result<Self, ServerError> {
        let (mut identity, mut replica, mut snapshot_bytes, mut index) =
            (None, Replica::default(), 0, LogIndex::default());
        let mut files = read_files(folder, &mut |part, offset, content| {
            match part {
                DataFile::Log(number) => index.apply(
                    postcard::from_bytes(content).map_err(|cause| cause.to_string())?,
                    number,
                    offset,
                    sizes.cache,
                ),
                DataFile::Member => {
                    identity =
                        Some(postcard::from_bytes(content).map_err(|cause| cause.to_string())?)
                }
                _ => {
                    snapshot_bytes = offset + content.len() as u64;
                    replica.read_record(offset, content)?;
                }
            }
            Ok(())
        })?;
        if let Some(purged) =
            index.markers.purged.filter(|purged| Some(*purged) > replica.head.applied)
        {
            files.damage.push(Damage::at(
                folder,
                DataFile::Snapshot(purged.index),
                0,
                "the file, or a later snapshot, is missing",
            ));
        }
        if let Some(missing) = index.first_missing() {
            let oldest = FolderListing::of(folder)?.logs().next().unwrap_or(1);
            files.damage.push(Damage::at(
                folder,
                DataFile::Log(oldest.saturating_sub(1)),
                0,
                format_args!("the file with entry {missing} is missing"),
            ));
        }
        files.damage = files.damage.into_iter().map(Damage::of_member).collect();
        Ok(Self { files, identity, replica, snapshot_bytes, index })
    }

    /// A received snapshot is stored before openraft hears of it, so a crash can leave a log that it has outrun.
    pub fn log_goes_on_from_snapshot(&self) -> bool {
        let applied = self.replica.head.applied;
        applied == self.index.markers.purged
            || applied.is_some_and(|id| self.index.id_at(id.index) == applied)
    }
}

pub fn open_member(folder: Arc<dyn Folder>, sizes: Sizes) -> Result<OpenedMember, ServerError> {
    let unopened = Unopened::read(&*folder, sizes)?;
    let goes_on = unopened.log_goes_on_from_snapshot();
    let Unopened { mut files, identity, replica, snapshot_bytes, index } = unopened;
    let watched = Arc::new(WatchedFolder { plain: Arc::clone(&folder), watch: Arc::default() });
    let (secrets, newest) = resume(&*watched, &mut files)?;
    let identity = identity.ok_or_else(|| {
        ServerError::Damaged(
            Damage::at(&*folder, DataFile::Member, 0, "the file is empty").of_member(),
        )
    })?;
    let mut log = RaftLog::new(watched, newest, index, sizes);
    if !goes_on {
        log.write(|markers| markers.purged = replica.head.applied, Some(0), Vec::new())?;
    }
    raise_format(&*folder, replica.stored.format)
        .map_err(|cause| ServerError::file(folder.path(), cause))?;
    remove_files_before(&*folder, log.first_needed_file())?;
    SnapshotFile { folder, index: replica.head.applied.unwrap_or_default().index }
        .remove_older()?;
    Ok(OpenedMember { secrets, identity, replica, snapshot_bytes, log })
}
