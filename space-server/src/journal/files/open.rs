//! Gets a folder ready for a run: sets it up, or recovers it.

use std::io;

use super::folder::{DataFile, Folder, FolderListing, remove_older};
use super::load::{Loaded, load};
use super::log::Log;
use super::secrets::Secrets;
use super::writer::Writer;
use crate::engine::persistence::Stored;
use crate::error::ServerError;

pub struct OpenedFolder {
    pub secrets: Secrets,
    pub stored: Stored,
    pub log: Log,
    /// The size of the snapshot and the logs.
    pub bytes: u64,
}

pub fn open(folder: &dyn Folder) -> Result<OpenedFolder, ServerError> {
    if FolderListing::of(folder)?.is_fresh() {
        set_up(folder, &Secrets::generate()?, |folder| Log::create(folder, 1, 0).map(drop))?;
    }
    let mut loaded = load(folder)?;
    let (secrets, log) = resume(folder, &mut loaded)?;
    remove_older(folder, FolderListing::of(folder)?.snapshot().unwrap_or(0))?;
    Ok(OpenedFolder { secrets, stored: loaded.stored, log, bytes: loaded.bytes })
}

/// Refuses damage, clears away what a crash has left, and opens the newest log.
pub fn resume(folder: &dyn Folder, loaded: &mut Loaded) -> Result<(Secrets, Log), ServerError> {
    let (secrets, tail) = loaded.require_whole(folder)?;
    if tail.is_torn {
        tracing::warn!(log = %DataFile::Log(tail.number), offset = tail.end, "cutting off a write that a crash left unfinished");
    }
    // A killed server may have renamed a file without syncing the folder.
    folder.sync().map_err(|cause| ServerError::file(folder.path(), cause))?;
    for part in FolderListing::of(folder)?.unfinished {
        folder.remove(&part.unfinished_name()).map_err(|cause| part.error(folder, &cause))?;
    }
    let log = Log::resume(folder, tail)
        .map_err(|cause| DataFile::Log(tail.number).error(folder, &cause))?;
    Ok((secrets, log))
}

/// The identity gets its name last, so a folder that has one has the rest too.
pub fn set_up(
    folder: &dyn Folder,
    secrets: &Secrets,
    write_data: impl FnOnce(&dyn Folder) -> io::Result<()>,
) -> Result<(), ServerError> {
    let write = || {
        let identity = Writer::single(folder, DataFile::Identity, secrets)?;
        folder.sync()?;
        write_data(folder)?;
        identity.finish(folder).map(drop)
    };
    write().map_err(|cause| DataFile::Identity.error(folder, &cause))
}
