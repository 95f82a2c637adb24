//! Writes the Raft log: records in numbered files. All here blocks.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::disk_watch::WatchedFolder;
use super::log_index::{LogIndex, LogRecord, VoteAndMarkers};
use super::types::Entry;
use crate::error::ServerError;
use crate::journal::files::{DataFile, Folder, FolderListing, Log, is_full};

#[derive(Clone, Copy)]
pub struct Sizes {
    pub file: u64,
    pub prewrite: usize,
    pub cache: u64,
}

pub const SIZES: Sizes = Sizes { file: 8 << 20, prewrite: 1 << 20, cache: 8 << 20 };

/// A place in the files. Unlike a log's last entry, the last that was synced never moves back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent {
    pub file: u64,
    pub offset: u64,
}

pub enum WriteError {
    /// Nothing is lost, so it can be tried again.
    Full(io::Error),
    Fatal(ServerError),
}

pub struct LogFiles {
    pub(super) folder: Arc<WatchedFolder>,
    newest: Log,
    pub(super) sizes: Sizes,
    /// After a failed sync, a later one may succeed without having written anything.
    has_failed: bool,
}

impl LogFiles {
    pub fn end(&self) -> Extent {
        Extent { file: self.newest.number, offset: self.newest.end() }
    }

    /// Writes a record, and gives where it begins. A `sync` must follow.
    pub fn write(&mut self, record: &LogRecord) -> Result<Extent, WriteError> {
        let content = postcard::to_stdvec(record)
            .map_err(|cause| WriteError::Fatal(ServerError::internal(cause)))?;
        let mut write = || {
            if self.newest.end() >= self.sizes.file {
                self.newest.rotate(&*self.folder)?;
            }
            let start = self.end();
            self.newest
                .append_record(|out| out.extend_from_slice(&content), self.sizes.prewrite)?;
            Ok(start)
        };
        write().map_err(|cause| match is_full(&cause) {
            true => WriteError::Full(cause),
            false => WriteError::Fatal(self.fail(&cause)),
        })
    }

    pub fn sync(&mut self) -> Result<(), ServerError> {
        self.newest.sync().map_err(|cause| self.fail(&cause))
    }

    fn fail(&mut self, cause: &io::Error) -> ServerError {
        self.has_failed = true;
        self.error(cause)
    }

    fn error(&self, cause: &io::Error) -> ServerError {
        DataFile::Log(self.newest.number).error(&*self.folder, cause)
    }

    /// Whatever makes this fail is reported by the next record.
    pub fn seal(&mut self) {
        if !self.has_failed {
            let _ = self.newest.seal();
        }
    }

    pub fn close(&mut self) -> Result<(), ServerError> {
        if self.has_failed {
            return Err(self.error(&io::Error::other("a write or sync has failed")));
        }
        self.newest.stop(&*self.folder).map_err(|cause| self.error(&cause))
    }
}

/// The log before Raft runs on it.
pub struct RaftLog {
    pub files: LogFiles,
    pub index: LogIndex,
}

impl RaftLog {
    /// `newest` must have been opened through `folder`.
    pub fn new(folder: Arc<WatchedFolder>, newest: Log, index: LogIndex, sizes: Sizes) -> Self {
        Self { files: LogFiles { folder, newest, sizes, has_failed: false }, index }
    }

    /// Changes the markers, cuts and adds entries, and syncs, all as one step.
    pub fn write(
        &mut self,
        change: impl FnOnce(&mut VoteAndMarkers),
        cut: Option<u64>,
        entries: Vec<Entry>,
    ) -> Result<(), ServerError> {
        let mut record = LogRecord { markers: self.index.markers, cut, entries };
        change(&mut record.markers);
        let Extent { file, offset } = self.files.write(&record).map_err(|error| match error {
            WriteError::Full(cause) => self.files.error(&cause),
            WriteError::Fatal(error) => error,
        })?;
        self.files.sync()?;
        self.index.apply(record, file, offset, self.files.sizes.cache);
        Ok(())
    }

    pub fn first_needed_file(&self) -> u64 {
        self.index.first_file().unwrap_or(self.files.end().file)
    }
}

/// Oldest first and one at a time, so that no crash leaves a gap.
pub fn remove_files_before(folder: &dyn Folder, number: u64) -> Result<(), ServerError> {
    for part in FolderListing::of(folder)?.logs().filter(|old| *old < number).map(DataFile::Log) {
        folder
            .remove(&part.to_string())
            .and_then(|()| folder.sync())
            .map_err(|cause| part.error(folder, &cause))?;
    }
    Ok(())
}
