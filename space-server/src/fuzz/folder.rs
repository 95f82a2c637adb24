//! Data folders of both kinds, with records whose checksums are right and bytes whose are not.

use std::collections::BTreeMap;

use super::engine::Live;
use super::input::{parts, stretched};
use crate::journal::files::{DataFile, FILE_HEADER, FileHeader, RealFolder, encode_record};
use crate::journal::load_any;

/// The three lowest bits of a part's kind choose one of these.
pub const FILES: [DataFile; 8] = [
    DataFile::Log(1),
    DataFile::Log(2),
    DataFile::Snapshot(0),
    DataFile::Snapshot(1),
    DataFile::Snapshot(2),
    DataFile::Identity,
    DataFile::Member,
    DataFile::Extent,
];
/// With this bit, its content is added as it is, and not as a record.
const AS_IT_IS: u8 = 128;

/// Reads a folder as a salvage would, and runs an engine on what it held.
pub fn folder(input: &[u8]) {
    let (marker, mut files, mut record) = ([7; 8], BTreeMap::new(), Vec::new());
    for (kind, content) in parts(input) {
        let file =
            files.entry(FILES[usize::from(kind & 7)]).or_insert_with(|| vec![0; FILE_HEADER]);
        encode_record(&mut record, marker, file.len() as u64, |out| {
            out.extend(stretched(kind, content))
        });
        file.extend(if kind & AS_IT_IS == 0 { &record } else { content });
    }
    let root = tempfile::tempdir().expect("there is a folder for temporary files");
    let first_log = files.get(&DataFile::Log(1)).map_or(0, Vec::len);
    for (part, mut bytes) in files {
        let length = if let DataFile::Log(_) = part { first_log } else { bytes.len() } as u64;
        bytes[..FILE_HEADER]
            .copy_from_slice(&FileHeader { marker, ..FileHeader::new(length) }.encode(part));
        std::fs::write(root.path().join(part.to_string()), bytes)
            .expect("a temporary file can be written");
    }
    if let Ok((loaded, _)) =
        RealFolder::for_reading(root.path()).and_then(|folder| load_any(&folder))
    {
        let mut live = Live::around(loaded.stored.clone());
        live.use_up();
        loaded.stored.clone().into_effects().for_each(drop);
        loaded.stored.into_available_entries(super::engine::START).for_each(drop);
    }
}
