//! A real folder, locked against other servers.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::folder::{File, Folder, FolderListing, Mode};
use super::privacy::keep_private;
use crate::error::ServerError;

#[cfg(unix)]
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};

/// A server that has just been killed may hold its lock a moment longer.
const LOCK_TRIES: u32 = 50;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

pub struct RealFolder {
    path: PathBuf,
    locks: Vec<fs::File>,
}

impl RealFolder {
    /// Opens a data folder for a server, or makes one. Nothing is put in a folder that is not ours.
    pub fn for_writing(path: &Path) -> Result<Self, ServerError> {
        let fail = |cause| ServerError::file(path, cause);
        create_durably(&std::path::absolute(path).map_err(fail)?).map_err(fail)?;
        let mut folder = Self::ours(path, true)?;
        folder.lock(Mode::Create)?;
        Ok(folder)
    }

    /// Opens a data folder without changing it in any way.
    #[cfg(feature = "cli")]
    pub fn for_reading(path: &Path) -> Result<Self, ServerError> {
        let mut folder = Self::ours(path, false)?;
        folder.lock(Mode::Change)?;
        Ok(folder)
    }

    fn ours(path: &Path, may_be_fresh: bool) -> Result<Self, ServerError> {
        let folder = Self { path: path.to_owned(), locks: Vec::new() };
        let listing = FolderListing::of(&folder)?;
        let cause = match (listing.is_fresh(), listing.foreign.first()) {
            (true, _) if !may_be_fresh => {
                "it is empty, so it is not the data folder of a space".to_owned()
            }
            (false, Some(name))
                if listing.logs().next().is_none() && listing.snapshot().is_none() =>
            {
                format!(
                    "it holds {name:?} and is not the data folder of a space; name a new or empty folder"
                )
            }
            _ => return Ok(folder),
        };
        Err(ServerError::file(path, cause))
    }

    /// `mode` says whether a missing lock file is made.
    fn lock(&mut self, mode: Mode) -> Result<(), ServerError> {
        // A lock on the folder itself cannot be deleted by someone who takes it for stale.
        if cfg!(unix) {
            self.hold(fs::File::open(&self.path))?;
        }
        // But over NFS, other machines see only the lock on a file.
        let file = options(mode).open(self.path.join("lock"));
        // On Windows it is the only lock, so a server must have it. Without the file, none is running.
        let can_do_without = cfg!(unix) || mode != Mode::Create;
        if can_do_without && file.is_err() { Ok(()) } else { self.hold(file) }
    }

    fn hold(&mut self, file: io::Result<fs::File>) -> Result<(), ServerError> {
        let file = file.map_err(|cause| ServerError::file(&self.path, cause))?;
        for _ in 0..LOCK_TRIES {
            match file.try_lock() {
                Ok(()) => {
                    self.locks.push(file);
                    return Ok(());
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
                Err(TryLockError::Error(cause)) => {
                    return Err(ServerError::file(
                        &self.path,
                        format_args!("it cannot be locked: {cause}"),
                    ));
                }
            }
        }
        Err(ServerError::file(&self.path, "it is in use by another server; stop that one first"))
    }
}

/// Closing is not enough: a child process that is just being started shares the open file.
impl Drop for RealFolder {
    fn drop(&mut self) {
        self.locks.iter().for_each(|file| drop(file.unlock()));
    }
}

fn create_durably(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_durably(parent)?;
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    builder.mode(0o700);
    builder.recursive(true).create(path)?;
    keep_private(path);
    sync_folder(parent)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    // Windows cannot open a folder as a file, and journals its names by itself.
    if cfg!(unix) { fs::File::open(path)?.sync_all() } else { Ok(()) }
}

fn options(mode: Mode) -> OpenOptions {
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(mode != Mode::Read)
        .create(mode == Mode::Create)
        .truncate(mode == Mode::Create);
    #[cfg(unix)]
    options.mode(0o600);
    options
}

impl Folder for RealFolder {
    fn path(&self) -> PathBuf {
        self.path.clone()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let file = options(mode).open(self.path.join(name))?;
        if cfg!(unix) && mode == Mode::Read {
            // It can then be read to its end, even if it is removed meanwhile.
            let _ = file.try_lock_shared();
        }
        Ok(Box::new(file))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        let file = fs::File::options().write(true).open(&path);
        fs::remove_file(path)?;
        // If this fails, closing the file frees it all the same.
        let _ = file.and_then(|file| free_in_steps(&file));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        sync_folder(&self.path)
    }
}

/// Freeing a large file at once holds up the log's syncs for as long as that takes.
fn free_in_steps(removed: &fs::File) -> io::Result<()> {
    const STEP: u64 = 8 << 20;
    let metadata = removed.metadata()?;
    // With another hard link, the bytes are somebody's backup. With a lock, they are still being read.
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::nlink(&metadata) == 0 && removed.try_lock().is_ok() {
        for steps in (1..metadata.len().div_ceil(STEP)).rev() {
            removed.set_len(steps * STEP)?;
            removed.sync_all()?;
        }
    }
    Ok(())
}

impl File for fs::File {
    fn len(&mut self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn is_shared(&mut self) -> io::Result<bool> {
        #[cfg(unix)]
        return Ok(std::os::unix::fs::MetadataExt::nlink(&self.metadata()?) > 1);
        #[cfg(not(unix))]
        Ok(true)
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.seek(SeekFrom::Start(offset))?;
        self.read_exact(buffer)
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.seek(SeekFrom::Start(offset))?;
        self.write_all(bytes)
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_a_large_file_leaves_a_hard_link_to_it_whole() {
        let root = tempfile::tempdir().unwrap();
        let folder = RealFolder::for_writing(&root.path().join("data")).unwrap();
        let (file, backup) = (folder.path.join("large"), root.path().join("backup"));
        fs::File::create(&file).unwrap().set_len(20 << 20).unwrap();
        fs::hard_link(&file, &backup).unwrap();
        folder.remove("large").unwrap();
        assert!(!file.exists());
        assert_eq!(fs::metadata(backup).unwrap().len(), 20 << 20);
    }

    #[test]
    fn a_large_file_that_is_being_read_can_be_read_to_its_end() {
        let root = tempfile::tempdir().unwrap();
        let folder = RealFolder::for_writing(root.path()).unwrap();
        folder.open("large", Mode::Create).unwrap().truncate(20 << 20).unwrap();
        let mut reader = folder.open("large", Mode::Read).unwrap();
        folder.remove("large").unwrap();
        reader.read_at((20 << 20) - 1, &mut [0]).unwrap();
    }

    #[test]
    fn the_lock_on_its_file_alone_keeps_a_server_out() {
        let root = tempfile::tempdir().unwrap();
        let from_another_machine = fs::File::create(root.path().join("lock")).unwrap();
        from_another_machine.lock().unwrap();
        let refusal = RealFolder::for_writing(root.path()).err().unwrap();
        assert!(refusal.to_string().contains("in use"), "{refusal}");
    }
}
