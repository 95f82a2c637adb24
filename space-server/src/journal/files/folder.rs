//! The little that the journal needs of a file system, so that tests can cut the power.

use std::path::PathBuf;
use std::{fmt, io};

use crate::error::{Damage, ServerError};

/// A change to the folder's list of files lasts only once the folder has been synced.
pub trait Folder: Send + Sync {
    fn path(&self) -> PathBuf;
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Read,
    Change,
    /// Makes a file that only its owner can read, or empties it.
    Create,
}

/// A change to a file lasts only once the file has been synced.
pub trait File: Send {
    fn len(&mut self) -> io::Result<u64>;
    /// Whether it has another name too, as in somebody's backup by hard links.
    fn is_shared(&mut self) -> io::Result<bool>;
    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&mut self, len: u64) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

pub fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// A file of the data folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DataFile {
    /// The key and the tokens. It also marks the folder as ours.
    Identity,
    /// Who this server is in its cluster. With it, the snapshots and logs are Raft's.
    Member,
    /// How far the log is known to have reached, so that losing its end cannot pass for a crash.
    Extent,
    /// The state from which the log of the same number goes on.
    Snapshot(u64),
    Log(u64),
}

/// A file gets its real name only when it is whole and synced.
const UNFINISHED: &str = ".unfinished";

impl DataFile {
    pub fn unfinished_name(self) -> String {
        format!("{self}{UNFINISHED}")
    }

    /// The part that a file name stands for, and whether it is finished.
    pub fn parse(name: &str) -> Option<(Self, bool)> {
        let bare = name.strip_suffix(UNFINISHED).unwrap_or(name);
        let number = bare.split_once('-').and_then(|(_, number)| number.parse().ok()).unwrap_or(0);
        let part =
            [Self::Identity, Self::Member, Self::Extent, Self::Snapshot(number), Self::Log(number)]
                .into_iter()
                .find(|part| part.to_string() == bare)?;
        Some((part, bare == name))
    }

    /// Says what went wrong with this file, and what to do about it.
    pub fn error(self, folder: &dyn Folder, cause: &io::Error) -> ServerError {
        let advice = if is_full(cause) {
            "; free some space: nothing that was acknowledged is lost"
        } else {
            ""
        };
        ServerError::file(folder.path().join(self.to_string()), format_args!("{cause}{advice}"))
    }

    /// Syncs an unfinished file, and gives it its name for good.
    pub fn finish(self, folder: &dyn Folder, file: &mut dyn File) -> io::Result<()> {
        file.sync()?;
        folder.rename(&self.unfinished_name(), &self.to_string())?;
        folder.sync()
    }
}

impl fmt::Display for DataFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Identity => f.write_str("identity"),
            Self::Member => f.write_str("member"),
            Self::Extent => f.write_str("extent"),
            Self::Snapshot(number) => write!(f, "snapshot-{number:010}"),
            Self::Log(number) => write!(f, "log-{number:010}"),
        }
    }
}

impl Damage {
    pub(crate) fn at(
        folder: &dyn Folder,
        part: DataFile,
        offset: u64,
        cause: impl fmt::Display,
    ) -> Self {
        Self {
            path: folder.path().join(part.to_string()),
            offset,
            cause: cause.to_string(),
            is_in_member: false,
        }
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn of_member(self) -> Self {
        Self { is_in_member: true, ..self }
    }
}

/// The files that are in a folder.
#[derive(Debug, Default)]
pub struct FolderListing {
    /// Ascending.
    pub finished: Vec<DataFile>,
    pub unfinished: Vec<DataFile>,
    pub foreign: Vec<String>,
}

impl FolderListing {
    pub fn of(folder: &dyn Folder) -> Result<Self, ServerError> {
        let mut listing = Self::default();
        for name in folder.list().map_err(|cause| ServerError::file(folder.path(), cause))? {
            match DataFile::parse(&name) {
                Some((part, true)) => listing.finished.push(part),
                Some((part, false)) => listing.unfinished.push(part),
                None if ["lock", "lost+found", ".DS_Store", ".gitkeep", ".gitignore"]
                    .contains(&&*name) => {}
                None => listing.foreign.push(name),
            }
        }
        listing.finished.sort_unstable();
        Ok(listing)
    }

    /// Whether no space has been set up here: there is nothing, or only what a first start leaves
    /// if it is cut short.
    pub fn is_fresh(&self) -> bool {
        let is_being_set_up =
            self.unfinished.contains(&DataFile::Identity) && self.finished == [DataFile::Log(1)];
        let is_half_a_copy =
            self.unfinished.iter().any(|part| matches!(part, DataFile::Snapshot(_)));
        self.foreign.is_empty() && !is_half_a_copy && (self.finished.is_empty() || is_being_set_up)
    }

    /// Whether a backup or a salvage was being written here, and never came to its end.
    pub fn is_unfinished_copy(&self) -> bool {
        let has_begun = self.unfinished.contains(&DataFile::Identity) && self.snapshot().is_some()
            || self.finished.is_empty() && self.unfinished.contains(&DataFile::Snapshot(1));
        has_begun
            && !self.finished.contains(&DataFile::Identity)
            && !self.is_member()
            && !self.finished.contains(&DataFile::Extent)
    }

    pub fn is_member(&self) -> bool {
        self.finished.contains(&DataFile::Member)
    }

    #[cfg(feature = "cli")]
    pub fn require_fresh(&self, folder: &dyn Folder) -> Result<(), ServerError> {
        let refusal = || {
            let cause = match self.is_unfinished_copy() {
                true => "it holds an unfinished backup or salvage; remove it first",
                false => "it already holds a space, or part of one; name a new or empty folder",
            };
            ServerError::file(folder.path(), cause)
        };
        self.is_fresh().then_some(()).ok_or_else(refusal)
    }

    /// The newest snapshot's number, if there is one.
    pub fn snapshot(&self) -> Option<u64> {
        self.finished.iter().rev().find_map(|part| {
            if let DataFile::Snapshot(number) = part { Some(*number) } else { None }
        })
    }

    pub fn logs(&self) -> impl DoubleEndedIterator<Item = u64> {
        self.finished
            .iter()
            .filter_map(|part| if let DataFile::Log(number) = part { Some(*number) } else { None })
    }
}

/// Removes the snapshots and logs that the snapshot of this number makes needless.
pub fn remove_older(folder: &dyn Folder, number: u64) -> Result<(), ServerError> {
    for part in FolderListing::of(folder)?.finished {
        if matches!(part, DataFile::Snapshot(old) | DataFile::Log(old) if old < number) {
            folder.remove(&part.to_string()).map_err(|cause| part.error(folder, &cause))?;
        }
    }
    Ok(())
}
