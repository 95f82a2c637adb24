//! Fills a new data folder from elsewhere: a backup, or a salvage.

use super::folder::{DataFile, Folder, FolderListing};
use super::log::Log;
use super::open::set_up;
use super::secrets::Secrets;
use super::upgrade::raise_format;
use super::writer::Writer;
use crate::engine::persistence::{Effect, Format};
use crate::error::ServerError;

const SNAPSHOT: DataFile = DataFile::Snapshot(1);

/// No server starts on it until it is finished. It records no run, so each start on a copy of it is
/// a new space.
pub struct NewFolder<'a> {
    folder: &'a dyn Folder,
    snapshot: Option<Writer>,
    format: Format,
}

impl<'a> NewFolder<'a> {
    pub fn begin(folder: &'a dyn Folder) -> Result<Self, ServerError> {
        FolderListing::of(folder)?.require_fresh(folder)?;
        let snapshot =
            Writer::create(folder, SNAPSHOT).map_err(|cause| SNAPSHOT.error(folder, &cause))?;
        Ok(Self { folder, snapshot: Some(snapshot), format: Format::V1 })
    }

    pub fn write(&mut self, effects: impl IntoIterator<Item = Effect>) -> Result<(), ServerError> {
        let effects =
            effects.into_iter().inspect(|effect| self.format = self.format.max(effect.format()));
        let written =
            self.snapshot.as_mut().map_or(Ok(()), |snapshot| snapshot.write_effects(effects));
        written.map_err(|cause| SNAPSHOT.error(self.folder, &cause))
    }

    pub fn finish(mut self, secrets: &Secrets) -> Result<(), ServerError> {
        set_up(self.folder, secrets, |folder| {
            self.snapshot.take().map_or(Ok(0), |snapshot| snapshot.finish(folder))?;
            Log::create(folder, 1, 0).map(drop)
        })?;
        raise_format(self.folder, self.format)
            .map_err(|cause| DataFile::Identity.error(self.folder, &cause))
    }
}

impl Drop for NewFolder<'_> {
    fn drop(&mut self) {
        if self.snapshot.take().is_some() {
            // If it stays, it only takes room.
            let _ = self.folder.remove(&SNAPSHOT.unfinished_name());
        }
    }
}
