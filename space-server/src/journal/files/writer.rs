//! Writes a file that is never changed again: a snapshot, or the identity.

use std::io;

use space_core::wire::Message;

use super::folder::{DataFile, File, Folder, Mode};
use super::format::{FILE_HEADER, FileHeader, encode_record};
use crate::engine::persistence::{Effect, Format, encode_effects};

/// One huge sync at the end would hold up the log's syncs for as long as it takes.
const SYNC_EVERY: u64 = 4 << 20;

/// Bounds what one damaged record of a snapshot costs.
const RECORD_EFFECTS: usize = 256;
/// Bounds what reading or sending one takes, beyond its last effect.
const RECORD_BYTES: usize = 1 << 20;

pub struct Writer {
    part: DataFile,
    file: Box<dyn File>,
    header: FileHeader,
    synced: u64,
    record: Vec<u8>,
}

impl Writer {
    pub fn create(folder: &dyn Folder, part: DataFile) -> io::Result<Self> {
        let file = folder.open(&part.unfinished_name(), Mode::Create)?;
        Ok(Self {
            part,
            file,
            header: FileHeader::new(FILE_HEADER as u64),
            synced: 0,
            record: Vec::new(),
        })
    }

    /// Starts a file of one record.
    pub fn single(
        folder: &dyn Folder,
        part: DataFile,
        value: &impl serde::Serialize,
    ) -> io::Result<Self> {
        let (mut writer, content) =
            (Self::create(folder, part)?, postcard::to_stdvec(value).map_err(io::Error::other)?);
        writer.write(|out| out.extend(content))?;
        Ok(writer)
    }

    pub fn write(&mut self, content: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        encode_record(&mut self.record, self.header.marker, 0, content);
        self.file.write_at(self.header.length, &self.record)?;
        self.header.length += self.record.len() as u64;
        if self.header.length - self.synced >= SYNC_EVERY {
            self.file.sync()?;
            self.synced = self.header.length;
        }
        Ok(())
    }

    pub fn write_effects(&mut self, effects: impl IntoIterator<Item = Effect>) -> io::Result<()> {
        let (mut effects, mut record, mut bytes) = (effects.into_iter().peekable(), Vec::new(), 0);
        while let Some(effect) = effects.next() {
            bytes += effect.entry_bytes();
            record.push(effect);
            if record.len() == RECORD_EFFECTS || bytes >= RECORD_BYTES || effects.peek().is_none() {
                self.write(|out| encode_effects(&record, out))?;
                record.clear();
                bytes = 0;
            }
        }
        Ok(())
    }

    pub fn set_format(&mut self, format: Format) {
        self.header.version = format as u32;
    }

    /// Makes the file real, and gives its length.
    pub fn finish(mut self, folder: &dyn Folder) -> io::Result<u64> {
        self.file.write_at(0, &self.header.encode(self.part))?;
        self.part.finish(folder, &mut *self.file)?;
        Ok(self.header.length)
    }
}
