//! The mark on the folder of a sole server whose space has moved to a cluster, or to partitions.

use super::folder::{Folder, FolderListing};
use crate::error::ServerError;

/// Two servers of one space would give out its entries twice.
pub(super) const MARK: &str = "moved-to-cluster";

pub fn check_unmarked(folder: &dyn Folder) -> Result<(), ServerError> {
    if FolderListing::of(folder)?.foreign.iter().any(|name| name == MARK) {
        let cause = format!(
            "its space has moved to a cluster, or been dealt out to partitions; if none of their servers has ever run, delete `{MARK}` in it to go back"
        );
        return Err(ServerError::file(folder.path(), cause));
    }
    Ok(())
}
