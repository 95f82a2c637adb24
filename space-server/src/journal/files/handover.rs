//! Hands a sole server's space over to a cluster, or to partitions.

use super::folder::{Folder, FolderListing, Mode};
use super::load::read_files;
use super::moved::{MARK, check_unmarked};
use super::secrets::Secrets;
use crate::engine::persistence::{Effect, Stored, decode_effects};
use crate::error::ServerError;

/// All of it, or an error.
pub fn read_for_cluster(folder: &dyn Folder) -> Result<(Secrets, Stored), ServerError> {
    let mut stored = Stored::default();
    let (secrets, _) = read_effects(folder, |effects| {
        effects.into_iter().for_each(|effect| stored.apply(effect));
        Ok(())
    })?;
    Ok((secrets, stored))
}

/// Goes through all of its effects, a record at a time, or fails. Also gives the size of its files.
pub fn read_effects(
    folder: &dyn Folder,
    mut visit: impl FnMut(Vec<Effect>) -> Result<(), ServerError>,
) -> Result<(Secrets, u64), ServerError> {
    if FolderListing::of(folder)?.is_member() {
        return Err(ServerError::file(
            folder.path(),
            "it is a member's folder; give a backup of the cluster, or have `space salvage` make a plain folder from it",
        ));
    }
    check_unmarked(folder)?;
    let mut visited = Ok(());
    let mut loaded = read_files(folder, &mut |_, _, content| {
        let effects = decode_effects(content).map_err(|cause| cause.to_string())?;
        if visited.is_ok() {
            visited = visit(effects);
        }
        Ok(())
    })?;
    visited?;
    Ok((loaded.require_whole(folder)?.0, loaded.bytes))
}

pub fn mark_moved(folder: &dyn Folder) -> Result<(), ServerError> {
    let mark = || folder.open(MARK, Mode::Create)?.sync().and_then(|()| folder.sync());
    mark().map_err(|cause| ServerError::file(folder.path().join(MARK), cause))
}
