//! A member's snapshots: files that are named after the last entry in them.

use super::replica::{Head, Replica};
use super::types::SnapshotFile;
use crate::engine::persistence::decode_effects;
use crate::error::{Damage, ServerError};
use crate::journal::files::{
    DataFile, FILE_HEADER, Folder, FolderListing, RECORD_HEADER, Reader, Writer,
};

impl Replica {
    /// A snapshot's first record is the head, and the others are effects.
    pub fn read_record(&mut self, offset: u64, content: &[u8]) -> Result<(), String> {
        if offset == FILE_HEADER as u64 {
            self.head = postcard::from_bytes::<Head>(content).map_err(|cause| cause.to_string())?;
        } else {
            let effects = decode_effects(content).map_err(|cause| cause.to_string())?;
            effects.into_iter().for_each(|effect| self.stored.apply(effect));
        }
        Ok(())
    }

    /// Gives the file's size.
    pub fn write(self, folder: &dyn Folder, index: u64) -> std::io::Result<u64> {
        let mut writer = Writer::single(folder, DataFile::Snapshot(index), &self.head)?;
        writer.write_effects(self.stored.into_effects())?;
        writer.finish(folder)
    }
}

impl SnapshotFile {
    pub fn part(&self) -> DataFile {
        DataFile::Snapshot(self.index)
    }

    /// Goes through the records one at a time, with their offsets. Gives the file's size.
    pub fn read(
        &self,
        mut visit: impl FnMut(u64, &[u8]) -> Result<(), String>,
    ) -> Result<u64, ServerError> {
        let (mut reader, mut offset) =
            (Reader::open(&*self.folder, self.part())?, FILE_HEADER as u64);
        let damaged = |offset, cause: &str| {
            ServerError::Damaged(Damage::at(&*self.folder, self.part(), offset, cause).of_member())
        };
        let length = reader.header.ok_or_else(|| damaged(0, "the file's header is wrong"))?.length;
        while offset < length {
            let (header, content) = reader
                .record(offset)?
                .ok_or_else(|| damaged(offset, "there is no record with the right checksum"))?;
            visit(offset, content).map_err(|cause| {
                ServerError::file(self.folder.path().join(self.part().to_string()), cause)
            })?;
            offset += RECORD_HEADER as u64 + header.length;
        }
        Ok(length)
    }

    /// Makes the file from the records that `fill` passes on. If that fails, there is none.
    pub fn copy(
        &self,
        fill: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<(), String>) -> Result<(), ServerError>,
    ) -> Result<(), ServerError> {
        let (folder, failed) = (&*self.folder, |cause| self.part().error(&*self.folder, &cause));
        let mut writer = Writer::create(folder, self.part()).map_err(failed)?;
        let filled = fill(&mut |content| {
            writer.write(|out| out.extend_from_slice(content)).map_err(|cause| cause.to_string())
        });
        filled
            .and_then(|()| writer.finish(folder).map(drop).map_err(failed))
            .inspect_err(|_| self.discard_unfinished())
    }

    /// The log may need its room. The next start removes one that is left.
    pub fn discard_unfinished(&self) {
        let _ = self.folder.remove(&self.part().unfinished_name());
    }

    pub fn remove_older(&self) -> Result<(), ServerError> {
        for part in FolderListing::of(&*self.folder)?.finished {
            if matches!(part, DataFile::Snapshot(old) if old < self.index) {
                self.folder
                    .remove(&part.to_string())
                    .map_err(|cause| part.error(&*self.folder, &cause))?;
            }
        }
        Ok(())
    }
}
