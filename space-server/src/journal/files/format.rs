//! The bytes of a file: a header, then checksummed records. `docs/storage.md` has the layout.

use space_client::random::random;

use super::folder::DataFile;
use crate::engine::persistence::Format;

pub const FILE_HEADER: usize = 40;
pub const RECORD_HEADER: usize = 32;

/// Starts each record of one file. It is random, so no entry can pose as a record after damage.
pub type Marker = [u8; 8];

/// This layout is the same in every version, so that a newer one can be told from damage.
#[derive(Clone, Copy, Debug)]
pub struct FileHeader {
    /// The identity's is that of the whole folder. All other files have 1.
    pub version: u32,
    pub marker: Marker,
    /// For a log, the length of the log before it. For any other file, its own.
    pub length: u64,
}

fn magic_and_number(part: DataFile) -> (&'static [u8; 8], u64) {
    match part {
        DataFile::Identity => (b"space id", 0),
        DataFile::Member => (b"spacembr", 0),
        DataFile::Extent => (b"spaceext", 0),
        DataFile::Snapshot(number) => (b"spacesnp", number),
        DataFile::Log(number) => (b"spacelog", number),
    }
}

fn with_checksum<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let (mut header, mut at) = ([0; N], 0);
    for field in fields {
        header[at..at + field.len()].copy_from_slice(field);
        at += field.len();
    }
    let checksum = crc32fast::hash(&header[..at]);
    header[at..].copy_from_slice(&checksum.to_le_bytes());
    header
}

fn field<const N: usize>(header: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|position| header[at + position])
}

impl FileHeader {
    pub fn new(length: u64) -> Self {
        Self { version: Format::V1 as u32, marker: random(), length }
    }

    pub fn encode(&self, part: DataFile) -> [u8; FILE_HEADER] {
        let (magic, number) = magic_and_number(part);
        with_checksum(&[
            magic,
            &self.version.to_le_bytes(),
            &number.to_le_bytes(),
            &self.marker,
            &self.length.to_le_bytes(),
        ])
    }

    /// `None` unless it is whole, and is the header of this very part.
    pub fn decode(bytes: &[u8; FILE_HEADER], part: DataFile) -> Option<Self> {
        let header = Self {
            version: u32::from_le_bytes(field(bytes, 8)),
            marker: field(bytes, 20),
            length: u64::from_le_bytes(field(bytes, 28)),
        };
        (header.encode(part) == *bytes).then_some(header)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct RecordHeader {
    pub length: u64,
    /// How much of the file was synced when this record was written. It tells damage, which lies
    /// before such a point, from a torn tail, which does not.
    pub synced: u64,
    pub checksum: u32,
}

impl RecordHeader {
    fn encode(&self, marker: Marker) -> [u8; RECORD_HEADER] {
        with_checksum(&[
            &marker,
            &self.length.to_le_bytes(),
            &self.synced.to_le_bytes(),
            &self.checksum.to_le_bytes(),
        ])
    }

    pub fn decode(bytes: &[u8; RECORD_HEADER], marker: Marker) -> Option<Self> {
        let (length, synced) =
            (u64::from_le_bytes(field(bytes, 8)), u64::from_le_bytes(field(bytes, 16)));
        let header = Self { length, synced, checksum: u32::from_le_bytes(field(bytes, 24)) };
        (header.encode(marker) == *bytes).then_some(header)
    }
}

/// Replaces `record` with a record of what `content` appends.
pub fn encode_record(
    record: &mut Vec<u8>,
    marker: Marker,
    synced: u64,
    content: impl FnOnce(&mut Vec<u8>),
) {
    record.clear();
    record.resize(RECORD_HEADER, 0);
    content(record);
    let (header, content) = record.split_at_mut(RECORD_HEADER);
    header.copy_from_slice(
        &RecordHeader { length: content.len() as u64, synced, checksum: crc32fast::hash(content) }
            .encode(marker),
    );
}
