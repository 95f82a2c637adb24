//! Reads the records of one file, and finds what is wrong with it.

use std::io;

use super::folder::{DataFile, File, Folder, Mode};
use super::format::{FILE_HEADER, FileHeader, Marker, RECORD_HEADER, RecordHeader};
use crate::engine::persistence::{Format, WRITE_SIGN_BYTES, begins_a_write};
use crate::error::ServerError;

const VERSION: u32 = Format::NEWEST as u32;
/// Small records are read this many bytes at a time.
const WINDOW: usize = 256 << 10;

pub struct Reader<'a> {
    folder: &'a dyn Folder,
    pub part: DataFile,
    file: Box<dyn File>,
    pub len: u64,
    /// `None` if it is damaged.
    pub header: Option<FileHeader>,
    pub marker: Marker,
    window: (u64, Vec<u8>),
}

impl<'a> Reader<'a> {
    pub fn open(folder: &'a dyn Folder, part: DataFile) -> Result<Self, ServerError> {
        let open = || {
            let mut file = folder.open(&part.to_string(), Mode::Read)?;
            let mut reader = Self {
                folder,
                part,
                len: file.len()?,
                file,
                header: None,
                marker: [0; 8],
                window: (0, Vec::new()),
            };
            reader.header = reader.array(0)?.and_then(|bytes| FileHeader::decode(&bytes, part));
            reader.marker = match reader.header {
                Some(header) => header.marker,
                None => reader.find_marker()?,
            };
            Ok(reader)
        };
        let reader = open().map_err(|cause| part.error(folder, &cause))?;
        match reader.header {
            Some(FileHeader { version, .. }) if version > VERSION => Err(ServerError::file(
                folder.path().join(part.to_string()),
                format_args!(
                    "it has format version {version}, and this server knows only up to {VERSION}; use a newer server"
                ),
            )),
            _ => Ok(reader),
        }
    }

    /// The record at `offset` with its content, if there is a whole one.
    pub fn record(&mut self, offset: u64) -> Result<Option<(RecordHeader, &[u8])>, ServerError> {
        let (folder, part) = (self.folder, self.part);
        let Some(header) =
            self.record_header(offset).map_err(|cause| part.error(folder, &cause))?
        else {
            return Ok(None);
        };
        let content = self
            .bytes(offset + RECORD_HEADER as u64, header.length)
            .map_err(|cause| part.error(folder, &cause))?;
        Ok(content
            .filter(|content| crc32fast::hash(content) == header.checksum)
            .map(|content| (header, content)))
    }

    /// The first whole record header after `offset`, and where it is.
    pub fn search(&mut self, offset: u64) -> Result<Option<(u64, RecordHeader)>, ServerError> {
        let marker = self.marker;
        let mut search = |mut from: u64| {
            while let Some(bytes) = self.bytes(
                from,
                self.len.saturating_sub(from).clamp(RECORD_HEADER as u64, WINDOW as u64),
            )? {
                let Some(found) = bytes.windows(marker.len()).position(|window| *window == marker)
                else {
                    from += (bytes.len() - marker.len() + 1) as u64;
                    continue;
                };
                from += found as u64;
                if let Some(header) = self.record_header(from)? {
                    return Ok(Some((from, header)));
                }
                from += 1;
            }
            Ok(None)
        };
        search(offset + 1).map_err(|cause| self.part.error(self.folder, &cause))
    }

    /// How many writes of entries can be made out between these offsets.
    pub fn count_writes(&mut self, from: u64, to: u64) -> Result<usize, ServerError> {
        let (folder, part, mut count) = (self.folder, self.part, 0);
        for start in (from..to).step_by(WINDOW - WRITE_SIGN_BYTES + 1) {
            let bytes = self
                .bytes(start, (to - start).min(WINDOW as u64))
                .map_err(|cause| part.error(folder, &cause))?;
            count += bytes
                .unwrap_or_default()
                .windows(WRITE_SIGN_BYTES)
                .filter(|sign| begins_a_write(sign))
                .count();
        }
        Ok(count)
    }

    /// Whether anything but zeros lies where a record would begin.
    pub fn has_debris(&mut self, offset: u64) -> bool {
        let len = self.len.saturating_sub(offset).min(RECORD_HEADER as u64);
        matches!(self.bytes(offset, len), Ok(Some(bytes)) if bytes.iter().any(|byte| *byte != 0))
    }

    /// Every record has the marker too, which is enough for a salvage.
    fn find_marker(&mut self) -> io::Result<Marker> {
        let mut offset = FILE_HEADER as u64;
        while let Some(bytes) = self.array::<RECORD_HEADER>(offset)? {
            let marker = std::array::from_fn(|position| bytes[position]);
            if marker != Marker::default() && RecordHeader::decode(&bytes, marker).is_some() {
                return Ok(marker);
            }
            offset += 1;
        }
        // There is no record to be found.
        Ok(FileHeader::new(0).marker)
    }

    fn record_header(&mut self, offset: u64) -> io::Result<Option<RecordHeader>> {
        Ok(self.array(offset)?.and_then(|bytes| RecordHeader::decode(&bytes, self.marker)))
    }

    fn array<const N: usize>(&mut self, offset: u64) -> io::Result<Option<[u8; N]>> {
        Ok(self.bytes(offset, N as u64)?.and_then(|bytes| bytes.try_into().ok()))
    }

    /// `None` if the file ends before these bytes do.
    fn bytes(&mut self, offset: u64, len: u64) -> io::Result<Option<&[u8]>> {
        let Some(end) = offset.checked_add(len).filter(|end| *end <= self.len) else {
            return Ok(None);
        };
        let (start, window) = &mut self.window;
        if offset < *start || end > *start + window.len() as u64 {
            *start = offset;
            window.resize(len.max(WINDOW as u64).min(self.len - offset) as usize, 0);
            self.file.read_at(offset, window)?;
        }
        Ok(Some(&window[(offset - *start) as usize..(end - *start) as usize]))
    }
}
