//! The newest log file, to which records are appended.

use std::io;

use super::folder::{DataFile, File, Folder, Mode};
use super::format::{FILE_HEADER, FileHeader, Marker, RECORD_HEADER, encode_record};
use super::load::Tail;
use super::writer::Writer;
use crate::engine::persistence::{Effect, encode_effects};

/// A record's buffer is given back beyond this size.
const KEPT_BUFFER: usize = 4 << 20;

/// A log that a snapshot has made needless waits under this unfinished name. Writing over it spares
/// the next log its zeros, and its old records do not have the new marker.
const SPARE: DataFile = DataFile::Log(0);
/// Follows the last record, so that what an old file holds there does not look like a torn one.
const END: [u8; RECORD_HEADER] = [0; RECORD_HEADER];

/// If this fails, the log is removed like any other.
pub fn keep_spare(folder: &dyn Folder, number: u64, most_bytes: u64) {
    let name = DataFile::Log(number).to_string();
    let is_fit = folder
        .open(&name, Mode::Read)
        .and_then(|mut file| Ok(file.len()? <= most_bytes && !file.is_shared()?));
    if let Ok(true) = is_fit {
        let _ = folder.rename(&name, &SPARE.unfinished_name());
    }
}

pub struct Log {
    pub number: u64,
    file: Box<dyn File>,
    marker: Marker,
    end: u64,
    synced: u64,
    /// The file has been written up to here. Overwriting syncs faster than growing a file does.
    prewritten: u64,
    /// Whether the last record with effects has one after it that says it was synced.
    is_sealed: bool,
    record: Vec<u8>,
}

impl Log {
    pub fn create(folder: &dyn Folder, number: u64, previous_length: u64) -> io::Result<Self> {
        let (part, header) = (DataFile::Log(number), FileHeader::new(previous_length));
        let is_reused = folder.list()?.contains(&SPARE.unfinished_name());
        if is_reused {
            folder.rename(&SPARE.unfinished_name(), &part.unfinished_name())?;
        }
        let mut file = folder
            .open(&part.unfinished_name(), if is_reused { Mode::Change } else { Mode::Create })?;
        let prewritten = file.len()?;
        file.write_at(
            0,
            &[&header.encode(part)[..], &END[..END.len() * usize::from(is_reused)]].concat(),
        )?;
        part.finish(folder, &mut *file)?;
        let log = Self::at(number, file, header.marker, FILE_HEADER as u64);
        Ok(Self { prewritten: prewritten.max(log.end), ..log })
    }

    /// Cuts off a torn tail, and makes sure that all before it is on the disk.
    pub fn resume(folder: &dyn Folder, tail: Tail) -> io::Result<Self> {
        let mut file = folder.open(&DataFile::Log(tail.number).to_string(), Mode::Change)?;
        // After a failed sync the kernel may serve these bytes, yet never try to write them again.
        let mut unsure = vec![0; (tail.end - tail.synced) as usize];
        file.read_at(tail.synced, &mut unsure)?;
        file.write_at(tail.synced, &unsure)?;
        file.truncate(tail.end)?;
        file.sync()?;
        Ok(Self::at(tail.number, file, tail.marker, tail.end))
    }

    fn at(number: u64, file: Box<dyn File>, marker: Marker, end: u64) -> Self {
        Self {
            number,
            file,
            marker,
            end,
            synced: end,
            prewritten: end,
            is_sealed: true,
            record: Vec::new(),
        }
    }

    /// Writes one record, and gives its size.
    pub fn append<'a>(
        &mut self,
        effects: impl IntoIterator<Item = &'a Effect>,
        prewrite: usize,
    ) -> io::Result<u64> {
        self.append_record(|out| encode_effects(effects, out), prewrite)
    }

    #[cfg(feature = "cluster")]
    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn append_record(
        &mut self,
        content: impl FnOnce(&mut Vec<u8>),
        prewrite: usize,
    ) -> io::Result<u64> {
        encode_record(&mut self.record, self.marker, self.synced, content);
        let size = self.record.len();
        let end = self.end + size as u64;
        // Large records gain little from it, and would pay for each byte twice.
        if end > self.prewritten && size < prewrite / 16 {
            self.record.resize(size + prewrite, 0);
        } else if end < self.prewritten {
            self.record.extend(END);
        }
        if let Err(cause) = self.file.write_at(self.end, &self.record) {
            if self.record.len() == size {
                return Err(cause);
            }
            // A nearly full disk may have room for the record, if not for the zeros.
            self.record.truncate(size);
            self.file.write_at(self.end, &self.record)?;
        }
        self.prewritten = self.prewritten.max(self.end + self.record.len() as u64);
        (self.end, self.is_sealed) = (end, size == RECORD_HEADER);
        self.record.clear();
        self.record.shrink_to(KEPT_BUFFER);
        Ok(size as u64)
    }

    pub fn sync(&mut self) -> io::Result<()> {
        if self.synced < self.end {
            self.file.sync()?;
            self.synced = self.end;
        }
        Ok(())
    }

    pub fn is_sealed(&self) -> bool {
        self.is_sealed
    }

    /// Syncs, and says so in an empty record. Damage to the last effects then cannot pass for a torn tail.
    pub fn seal(&mut self) -> io::Result<()> {
        if !self.is_sealed {
            self.sync()?;
            self.append([], 0)?;
        }
        Ok(())
    }

    /// Notes in a file of its own that this log exists, and how much of it has been synced.
    fn note_extent(&self, folder: &dyn Folder) {
        if let Err(cause) = Writer::single(folder, DataFile::Extent, &(self.number, self.synced))
            .and_then(|writer| writer.finish(folder))
        {
            // The old note is still true, and only says less.
            tracing::warn!(error = %DataFile::Extent.error(folder, &cause), "the log's extent was not noted");
        }
    }

    /// Goes on in the next file.
    pub fn rotate(&mut self, folder: &dyn Folder) -> io::Result<()> {
        let length = self.close()?;
        *self = Self::create(folder, self.number + 1, length)?;
        self.note_extent(folder);
        Ok(())
    }

    pub fn stop(&mut self, folder: &dyn Folder) -> io::Result<()> {
        self.seal()?;
        self.note_extent(folder);
        self.close().map(drop)
    }

    /// Ends the file, and gives its length.
    fn close(&mut self) -> io::Result<u64> {
        self.file.truncate(self.end)?;
        self.file.sync()?;
        Ok(self.end)
    }
}
