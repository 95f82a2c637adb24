//! Hands a sole server's space over to a cluster.

use super::folder::{Folder, FolderListing, Mode};
use super::load::load;
use super::moved::{MARK, check_unmarked};
use super::secrets::Secrets;
use crate::engine::persistence::Stored;
use crate::error::ServerError;

/// All of it, or an error.
pub fn read_for_cluster(folder: &dyn Folder) -> Result<(Secrets, Stored), ServerError> {
    if FolderListing::of(folder)?.is_member() {
        return Err(ServerError::file(
            folder.path(),
            "it is a member's folder; `space salvage` makes a plain one from it",
        ));
    }
    check_unmarked(folder)?;
    let mut loaded = load(folder)?;
    Ok((loaded.require_whole(folder)?.0, loaded.stored))
}

pub fn mark_moved(folder: &dyn Folder) -> Result<(), ServerError> {
    let mark = || folder.open(MARK, Mode::Create)?.sync().and_then(|()| folder.sync());
    mark().map_err(|cause| ServerError::file(folder.path().join(MARK), cause))
}
