//! Checks a data folder, and saves what can be saved of a damaged one.

use std::path::Path;

use space_core::ids::LeaseId;

use super::files::{
    ClusterCopy, Folder, FolderListing, Loaded, NewFolder, RealFolder, Secrets, load,
};
use super::raft::load_stored;
use crate::engine::Time;
use crate::engine::persistence::{Effect, StoredEntry};
use crate::error::{Damage, ServerError};

/// What is in a data folder.
#[derive(Debug)]
pub struct Findings {
    /// The entries that can be read.
    pub entries: usize,
    /// How many writes of entries can still be made out in what is damaged.
    pub damaged_writes: usize,
    /// The entries of large transactions whose outcome is not stored.
    pub undecided_writes: usize,
    /// Whether a crash left a last write unfinished. That is no damage: a start cuts it off.
    pub has_torn_tail: bool,
    /// Whether the key and the tokens can be read.
    pub has_identity: bool,
    /// Whether a salvage is marked as a cluster's copy.
    pub is_of_cluster: bool,
    /// All that is wrong. A server starts on the folder only if this is empty.
    pub damage: Vec<Damage>,
}

/// Reads all of a data folder that no server is using, and changes nothing. This blocks.
///
/// # Errors
///
/// If the folder cannot be read, is in use, is not a space's, or has a newer format.
pub fn check_folder(data_dir: impl AsRef<Path>, wall: Time) -> Result<Findings, ServerError> {
    let (loaded, _) = load_any(&RealFolder::for_reading(data_dir.as_ref())?)?;
    let findings = findings(&loaded);
    let now = loaded.stored.time_at(wall);
    Ok(Findings { entries: loaded.stored.into_available_entries(now).count(), ..findings })
}

/// Writes the entries that can be read from a data folder to a new one. This blocks.
///
/// The original is not changed. What the damaged records held is skipped, so entries can be
/// missing, and taken ones can be back. The new space has a new id and knows no clients. From the
/// folder of a cluster's member it makes a sole server's, with all that this member had received.
///
/// # Errors
///
/// As for [`check_folder`], and if `new_dir` is not empty or cannot be written.
pub fn salvage_folder(
    data_dir: impl AsRef<Path>,
    new_dir: impl AsRef<Path>,
    wall: Time,
) -> Result<Findings, ServerError> {
    let (data_dir, new_dir) = (data_dir.as_ref(), new_dir.as_ref());
    let source = RealFolder::for_reading(data_dir)?;
    let resolve = |path: &Path| {
        std::path::absolute(path).ok()?.ancestors().find_map(|folder| folder.canonicalize().ok())
    };
    if resolve(new_dir)
        .zip(resolve(data_dir))
        .is_some_and(|(new, original)| new.starts_with(original))
    {
        return Err(ServerError::file(
            new_dir,
            "it lies in the original, which must stay as it is; name a folder outside",
        ));
    }
    let (loaded, cluster) = load_any(&source)?;
    copy_entries(loaded, cluster, &RealFolder::for_writing(new_dir)?, wall)
}

pub fn load_any(folder: &dyn Folder) -> Result<(Loaded, Option<ClusterCopy>), ServerError> {
    if !FolderListing::of(folder)?.is_member() {
        return Ok((load(folder)?, ClusterCopy::read(folder)?));
    }
    load_stored(folder).map(|(loaded, members)| (loaded, Some(ClusterCopy(members))))
}

pub(super) fn copy_entries(
    loaded: Loaded,
    cluster: Option<ClusterCopy>,
    target: &dyn Folder,
    wall: Time,
) -> Result<Findings, ServerError> {
    let findings = findings(&loaded);
    let Loaded { secrets, mut stored, .. } = loaded;
    stored.settle_staged();
    let now = stored.time_at(wall);
    let mut secrets = secrets.map_or_else(Secrets::generate, Ok)?;
    secrets.tokens =
        stored.keyring.as_ref().map_or(secrets.tokens, |keyring| keyring.current.clone());
    let mut copy = NewFolder::begin(target)?;

    let mut effects: Vec<_> = stored.time_and_type_effects().collect();
    effects.push(Effect::Reached(stored.time, stored.first_free_serial()));
    effects.extend(Effect::of_tokens(&stored.named_tokens));
    // Their managers can still be asked. What this space had decided, it can no longer vouch for.
    effects.extend(stored.prepared_effects());
    let mut entries = 0;
    for (serial, StoredEntry { epoch, entry, deadline }, marks) in
        stored.into_available_entries(now)
    {
        effects.extend(Effect::entry(LeaseId { epoch, serial }, entry, deadline, marks));
        entries += 1;
    }
    copy.write(effects)?;
    cluster.iter().try_for_each(|cluster| cluster.mark(target))?;
    copy.finish(&secrets)?;
    Ok(Findings { entries, is_of_cluster: cluster.is_some(), ..findings })
}

fn findings(loaded: &Loaded) -> Findings {
    Findings {
        entries: 0,
        damaged_writes: loaded.damaged_writes,
        undecided_writes: loaded.undecided_writes,
        is_of_cluster: false,
        has_torn_tail: loaded.tail.is_some_and(|tail| tail.is_torn),
        has_identity: loaded.secrets.is_some(),
        damage: loaded.damage.clone(),
    }
}
