//! Hands a sole server's space over to a cluster.

use super::folder::{Folder, Listing, Mode};
use super::load::load;
use crate::ServerError;
use crate::engine::stored::Stored;
use crate::net::Secrets;

/// Two servers of one space would give out its entries twice.
const MARK: &str = "moved-to-cluster";

/// All of it, or an error.
pub fn read(folder: &dyn Folder) -> Result<(Secrets, Stored), ServerError> {
    if Listing::of(folder)?.is_member() {
        return Err(ServerError::file(
            folder.path(),
            "it is a member's folder; `space salvage` makes a plain one from it",
        ));
    }
    check_unmarked(folder)?;
    let mut loaded = load(folder)?;
    Ok((loaded.require_whole(folder)?.0, loaded.stored))
}

pub fn mark(folder: &dyn Folder) -> Result<(), ServerError> {
    let mark = || folder.open(MARK, Mode::Create)?.sync().and_then(|()| folder.sync());
    mark().map_err(|cause| ServerError::file(folder.path().join(MARK), cause))
}

pub fn check_unmarked(folder: &dyn Folder) -> Result<(), ServerError> {
    if Listing::of(folder)?.foreign.iter().any(|name| name == MARK) {
        let cause = format!(
            "its space has moved to a cluster; if no member has ever run, delete `{MARK}` in it to go back"
        );
        return Err(ServerError::file(folder.path(), cause));
    }
    Ok(())
}
