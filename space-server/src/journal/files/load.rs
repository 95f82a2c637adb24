//! Reads a whole data folder, without changing it.

use std::fmt::Display;

use super::folder::{DataFile, Folder, FolderListing};
use super::format::{FILE_HEADER, Marker, RECORD_HEADER};
use super::reader::Reader;
use super::secrets::Secrets;
use crate::engine::persistence::{Effect, Stored, decode_effects};
use crate::error::{Damage, ServerError};

/// All that can be read of a folder. If there is any damage, it is not all that was stored.
#[derive(Default)]
pub struct Loaded {
    pub secrets: Option<Secrets>,
    pub stored: Stored,
    pub tail: Option<Tail>,
    /// The size of the snapshot and the logs.
    pub bytes: u64,
    pub damage: Vec<Damage>,
    /// How many writes of entries can still be made out in what is damaged.
    pub damaged_writes: usize,
    /// The entries of large transactions whose outcome is not stored, and which therefore count as aborted.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only a salvage reports it"))]
    pub undecided_writes: usize,
}

/// Where the newest log ends.
#[derive(Clone, Copy, Debug)]
pub struct Tail {
    pub number: u64,
    pub marker: Marker,
    pub end: u64,
    /// What lies past this may not be on the disk yet, although it can be read.
    pub synced: u64,
    /// Whether a record that was being written lies beyond the end.
    pub is_torn: bool,
}

impl Loaded {
    pub fn require_whole(&mut self, folder: &dyn Folder) -> Result<(Secrets, Tail), ServerError> {
        if let Some(damage) = self.damage.first() {
            return Err(ServerError::Damaged(damage.clone()));
        }
        let keyless = || {
            ServerError::file(folder.path().join(DataFile::Identity.to_string()), "it holds no key")
        };
        self.secrets.take().zip(self.tail).ok_or_else(keyless)
    }
}

/// Is given each record's file, offset and content.
type Sink<'a> = &'a mut dyn FnMut(DataFile, u64, &[u8]) -> Result<(), String>;

/// For a sole server's folder.
pub fn load(folder: &dyn Folder) -> Result<Loaded, ServerError> {
    let (mut stored, mut undecided_writes) = (Stored::default(), 0);
    let loaded = read_files(folder, &mut |_, _, content| {
        for effect in decode_effects(content).map_err(|cause| cause.to_string())? {
            if let Effect::Unstaged(serial) = effect {
                undecided_writes += stored.undecided_writes(serial);
            }
            stored.apply(effect);
        }
        Ok(())
    })?;
    undecided_writes +=
        stored.staged.keys().map(|serial| stored.undecided_writes(*serial)).sum::<usize>();
    Ok(Loaded { stored, undecided_writes, ..loaded })
}

/// Checks all files, and leaves what the snapshot and the logs mean to `sink`.
pub fn read_files<'a>(folder: &'a dyn Folder, sink: Sink<'a>) -> Result<Loaded, ServerError> {
    let mut loader = Loader {
        folder,
        sink,
        listing: FolderListing::of(folder)?,
        loaded: Loaded::default(),
        extent: (0, 0),
    };
    if loader.listing.is_unfinished_copy() {
        return Err(ServerError::file(
            folder.path(),
            "it is an unfinished backup or salvage, whose identity and last entries are missing; remove it, and make it again",
        ));
    }
    loader.read_whole(DataFile::Identity)?;
    if loader.listing.is_member() {
        loader.read_whole(DataFile::Member)?;
    }
    if loader.listing.finished.contains(&DataFile::Extent) {
        loader.read_whole(DataFile::Extent)?;
    }
    let snapshot = loader.listing.snapshot();
    if let Some(number) = snapshot {
        loader.read_whole(DataFile::Snapshot(number))?;
    }
    // A member's snapshots are numbered by entry, and its log itself says where it must begin.
    let first = if loader.listing.is_member() { loader.listing.logs().next() } else { snapshot }
        .unwrap_or(1);
    let logs: Vec<_> = loader.listing.logs().filter(|number| *number >= first).collect();
    match logs.first() {
        Some(oldest) if *oldest == first => {}
        Some(oldest) if snapshot.is_none() => loader.note_missing(DataFile::Snapshot(*oldest)),
        _ => loader.note_missing(DataFile::Log(first)),
    }
    for (position, number) in logs.iter().enumerate() {
        loader.read_log(*number, logs.get(position + 1).copied())?;
    }
    if logs.last().is_some_and(|newest| *newest < loader.extent.0) {
        loader.note_missing(DataFile::Log(loader.extent.0));
    }
    Ok(loader.loaded)
}

struct Loader<'a> {
    folder: &'a dyn Folder,
    sink: Sink<'a>,
    listing: FolderListing,
    loaded: Loaded,
    /// A log's number, and a length that it is known to have had.
    extent: (u64, u64),
}

impl Loader<'_> {
    fn read_whole(&mut self, part: DataFile) -> Result<(), ServerError> {
        if !self.listing.finished.contains(&part) {
            self.note_missing(part);
            return Ok(());
        }
        let mut reader = Reader::open(self.folder, part)?;
        let length = reader.header.map_or(reader.len, |header| header.length);
        self.read_records(&mut reader, Some(length)).map(drop)
    }

    fn read_log(&mut self, number: u64, next: Option<u64>) -> Result<(), ServerError> {
        let mut reader = Reader::open(self.folder, DataFile::Log(number))?;
        let length = match next {
            None => None,
            Some(next) if next - number == 1 => Some(
                Reader::open(self.folder, DataFile::Log(next))?
                    .header
                    .map_or(reader.len, |header| header.length),
            ),
            Some(_) => {
                self.note_missing(DataFile::Log(number + 1));
                Some(reader.len)
            }
        };
        let (end, synced) = self.read_records(&mut reader, length)?;
        self.loaded.tail = Some(Tail {
            number,
            marker: reader.marker,
            end,
            synced,
            is_torn: reader.has_debris(end),
        });
        Ok(())
    }

    /// Reads up to `length`. Without one, the file is the newest log, and may end in a torn tail.
    /// Gives where the records end, and how much of them is known to be synced.
    fn read_records(
        &mut self,
        reader: &mut Reader<'_>,
        length: Option<u64>,
    ) -> Result<(u64, u64), ServerError> {
        let part = reader.part;
        if reader.header.is_none() {
            self.note(part, 0, "the file's header is wrong");
        }
        let (mut offset, mut synced) = (FILE_HEADER as u64, FILE_HEADER as u64);
        while length.is_none_or(|length| offset < length) {
            if let Some((header, content)) = reader.record(offset)? {
                if let Err(cause) = self.apply(part, offset, content) {
                    self.note(
                        part,
                        offset,
                        format_args!(
                            "a record has the right checksum but does not decode: {cause}"
                        ),
                    );
                }
                (offset, synced) =
                    (offset + RECORD_HEADER as u64 + header.length, header.synced.min(offset));
                continue;
            }
            let is_within_extent = part == DataFile::Log(self.extent.0) && offset < self.extent.1;
            if length.is_none() && !is_within_extent && !was_synced(reader, offset)? {
                break;
            }
            let next = reader.search(offset)?.map(|(next, _)| next);
            match next.unwrap_or(reader.len).saturating_sub(offset) {
                0 => self.note(part, offset, "the file is cut short"),
                bytes => self.note(
                    part,
                    offset,
                    format_args!("the next {bytes} bytes hold no record with the right checksum"),
                ),
            }
            self.loaded.damaged_writes +=
                reader.count_writes(offset, next.unwrap_or(reader.len))?;
            let Some(next) = next else { break };
            offset = next;
        }
        self.loaded.bytes += offset;
        Ok((offset, synced))
    }

    fn apply(&mut self, part: DataFile, offset: u64, content: &[u8]) -> Result<(), String> {
        match part {
            DataFile::Identity => {
                self.loaded.secrets =
                    Some(postcard::from_bytes(content).map_err(|cause| cause.to_string())?)
            }
            DataFile::Extent => {
                self.extent = postcard::from_bytes(content).map_err(|cause| cause.to_string())?
            }
            // An empty record only says how far the file was synced.
            _ if content.is_empty() => {}
            DataFile::Member | DataFile::Snapshot(_) | DataFile::Log(_) => {
                (self.sink)(part, offset, content)?
            }
        }
        Ok(())
    }

    fn note_missing(&mut self, part: DataFile) {
        self.note(part, 0, "the file is missing");
    }

    fn note(&mut self, part: DataFile, offset: u64, cause: impl Display) {
        self.loaded.damage.push(Damage::at(self.folder, part, offset, cause));
    }
}

/// Whether a later record says that the file had been synced past `offset`.
fn was_synced(reader: &mut Reader<'_>, offset: u64) -> Result<bool, ServerError> {
    let mut from = offset;
    while let Some((found, header)) = reader.search(from)? {
        if header.synced > offset {
            return Ok(true);
        }
        from = found;
    }
    Ok(false)
}
