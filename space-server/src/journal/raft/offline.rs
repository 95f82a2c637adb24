//! Sets up and reads the folder of a member that is not running.

use std::collections::BTreeSet;
use std::io;

use openraft::StoredMembership;

use super::log_files::SIZES;
use super::open::{MemberIdentity, Unopened};
use super::replica::{Head, Replica};
use super::types::{LogId, Membership, Proposal};
use crate::engine::persistence::{Effect, Format, Stored};
use crate::error::{Damage, ServerError};
use crate::journal::files::{
    DataFile, Folder, FolderListing, Loaded, Log, Secrets, Writer, raise_format, read_effects,
    set_up,
};

/// What a new cluster holds.
#[derive(Clone, Copy)]
pub enum Founding<'a> {
    State(&'a Stored),
    /// That of a sole server's folder, which is copied a record at a time.
    Folder(&'a dyn Folder),
}

impl Founding<'_> {
    /// Writes a member's first snapshot, and gives the format that it needs.
    fn write(self, head: Head, folder: &dyn Folder) -> io::Result<Format> {
        let source = match self {
            Self::Folder(source) => source,
            Self::State(stored) => {
                return Replica { head, stored: stored.clone() }
                    .write(folder, 0)
                    .map(|_| stored.format);
            }
        };
        let (part, mut format) = (DataFile::Snapshot(0), Format::default());
        let mut writer = Writer::single(folder, part, &head)?;
        let copy = |effects: Vec<Effect>| {
            format = effects.iter().map(Effect::format).fold(format, Format::max);
            writer.write_effects(effects).map_err(|cause| part.error(folder, &cause))
        };
        read_effects(source, copy).map_err(io::Error::other)?;
        writer.finish(folder).map(|_| format)
    }
}

impl MemberIdentity {
    /// A founding member starts from a state and a membership. One that joins later gets those from the leader.
    pub fn set_up(
        &self,
        folder: &dyn Folder,
        secrets: &Secrets,
        founding: Option<(Founding<'_>, Membership)>,
    ) -> Result<(), ServerError> {
        FolderListing::of(folder)?.require_fresh(folder)?;
        let mut format = Format::default();
        set_up(folder, secrets, |folder| {
            Writer::single(folder, DataFile::Member, self)?.finish(folder)?;
            if let Some((founding, membership)) = founding {
                // This is the entry with which openraft itself would begin a cluster.
                let (applied, highest_member) =
                    (Some(LogId::default()), membership.voter_ids().max().unwrap_or_default());
                let head = Head {
                    applied,
                    highest_member,
                    membership: StoredMembership::new(applied, membership),
                    ..Head::default()
                };
                format = founding.write(head, folder)?;
            }
            Log::create(folder, 1, 0).map(drop)
        })?;
        raise_format(folder, format).map_err(|cause| ServerError::file(folder.path(), cause))
    }
}

/// The space as far as this member knows it. Entries that it has not seen committed count too, since
/// they may have been. Also gives all members' addresses that it knows.
pub fn load_stored(folder: &dyn Folder) -> Result<(Loaded, Vec<String>), ServerError> {
    let unopened = Unopened::read(folder, SIZES)?;
    let goes_on = unopened.log_goes_on_from_snapshot() || !unopened.files.damage.is_empty();
    let Unopened { mut files, mut replica, index, identity, .. } = unopened;
    let next = |replica: &Replica| replica.head.applied.map_or(0, |id| id.index.saturating_add(1));
    while goes_on
        && let entries = index.locate(next(&replica).., 1 << 20).read(folder)?
        && !entries.is_empty()
    {
        for entry in entries {
            // After damage, what follows a gap is better than nothing.
            if let openraft::EntryPayload::Normal(Proposal::Piece { leadership, number, .. }) =
                entry.payload
                && entry.log_id.index != next(&replica)
            {
                let head = &mut replica.head;
                (head.leadership, head.next_piece, head.partial) =
                    (Some(LogId::new(entry.log_id.leader_id, leadership)), number, Vec::new());
            }
            if let Err(cause) = replica.apply(entry, None) {
                files.damage.push(Damage::at(folder, DataFile::Member, 0, cause).of_member());
            }
        }
    }
    let first = identity.into_iter().flat_map(|identity| identity.first_members);
    let current = replica.head.membership.nodes().map(|(_, address)| address.clone());
    let addresses: BTreeSet<_> = first.chain(current).map(|address| address.0).collect();
    Ok((Loaded { stored: replica.stored, ..files }, addresses.into_iter().collect()))
}
