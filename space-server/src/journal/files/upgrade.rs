//! Raises a folder's format version.

use std::io;

use super::folder::{DataFile, Folder};
use super::format::FILE_HEADER;
use super::reader::Reader;
use super::writer::Writer;
use crate::engine::persistence::Format;

/// Has earlier releases refuse the folder by its version, and not take what is new in it for damage.
pub fn raise_format(folder: &dyn Folder, format: Format) -> io::Result<()> {
    if format == Format::V1 {
        return Ok(());
    }
    let mut identity = Reader::open(folder, DataFile::Identity).map_err(io::Error::other)?;
    if identity.header.is_some_and(|header| header.version >= format as u32) {
        return Ok(());
    }
    let (_, secrets) = identity
        .record(FILE_HEADER as u64)
        .map_err(io::Error::other)?
        .ok_or_else(|| io::Error::other("the identity file is damaged"))?;
    let mut raised = Writer::create(folder, DataFile::Identity)?;
    raised.write(|out| out.extend_from_slice(secrets))?;
    // Some systems do not replace a file that is open.
    drop(identity);
    raised.set_format(format);
    raised.finish(folder)?;
    tracing::info!(
        "the data folder now has format version {}, which earlier releases do not open",
        format as u32
    );
    Ok(())
}
