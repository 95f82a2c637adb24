//! Gets a folder ready for a run: sets it up, or recovers it.

use std::io;

use super::folder::{Folder, Listing, Part, remove_older};
use super::load::{Loaded, load};
use super::log::Log;
use super::writer::Writer;
use crate::ServerError;
use crate::engine::stored::Stored;
use crate::net::Secrets;

pub struct Opened {
    pub secrets: Secrets,
    pub stored: Stored,
    pub log: Log,
    /// The size of the snapshot and the logs.
    pub bytes: u64,
}

pub fn open(folder: &dyn Folder) -> Result<Opened, ServerError> {
    if Listing::of(folder)?.is_fresh() {
        set_up(folder, &Secrets::generate()?, |folder| Log::create(folder, 1, 0).map(drop))?;
    }
    let Loaded { secrets, stored, tail, bytes, damage } = load(folder)?;
    if let Some(damage) = damage.into_iter().next() {
        return Err(ServerError::Damaged(damage));
    }
    let (Some(secrets), Some(tail)) = (secrets, tail) else {
        return Err(ServerError::file(
            folder.path().join(Part::Identity.to_string()),
            "it holds no key",
        ));
    };
    if tail.is_torn {
        tracing::warn!(log = %Part::Log(tail.number), offset = tail.end, "cutting off a write that a crash left unfinished");
    }
    // A killed server may have renamed a file without syncing the folder.
    folder.sync().map_err(|cause| ServerError::file(folder.path(), cause))?;
    let listing = Listing::of(folder)?;
    for part in &listing.unfinished {
        folder.remove(&part.unfinished_name()).map_err(|cause| part.error(folder, &cause))?;
    }
    remove_older(folder, listing.snapshot().unwrap_or(0))?;
    let log =
        Log::resume(folder, tail).map_err(|cause| Part::Log(tail.number).error(folder, &cause))?;
    Ok(Opened { secrets, stored, log, bytes })
}

/// The identity gets its name last, so a folder that has one has the rest too.
pub fn set_up(
    folder: &dyn Folder,
    secrets: &Secrets,
    write_data: impl FnOnce(&dyn Folder) -> io::Result<()>,
) -> Result<(), ServerError> {
    let write = || {
        let identity = Writer::single(folder, Part::Identity, secrets)?;
        folder.sync()?;
        write_data(folder)?;
        identity.finish(folder).map(drop)
    };
    write().map_err(|cause| Part::Identity.error(folder, &cause))
}
