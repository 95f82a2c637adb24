//! A file that appears whole or not at all, and that only its owner can read.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::ServerError;
use crate::journal::files::keep_private;

pub struct Replacement<'a> {
    path: &'a Path,
    /// Where a link leads.
    target: PathBuf,
    file: NamedTempFile,
}

impl<'a> Replacement<'a> {
    pub fn of(path: &'a Path) -> Result<Self, ServerError> {
        // Renaming over a device such as /dev/null would replace the device.
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return Err(ServerError::file(path, "it is a folder or a device; name a file"));
        }
        let target = path
            .canonicalize()
            .or_else(|_| std::path::absolute(path))
            .map_err(|cause| explain(path, &cause))?;
        let file = NamedTempFile::new_in(target.parent().unwrap_or(path))
            .map_err(|cause| explain(path, &cause))?;
        keep_private(file.path());
        Ok(Self { path, target, file })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), ServerError> {
        self.file.write_all(bytes).map_err(|cause| explain(self.path, &cause))
    }

    pub fn finish(self) -> Result<(), ServerError> {
        let Self { path, target, file } = self;
        file.as_file()
            .sync_all()
            .and_then(|()| Ok(file.persist(target).map(drop)?))
            .map_err(|cause| explain(path, &cause))
    }
}

/// The cause's own text would name the temporary file.
fn explain(path: &Path, cause: &io::Error) -> ServerError {
    match cause.kind() {
        io::ErrorKind::NotFound => ServerError::file(path, "its folder does not exist"),
        kind => ServerError::file(path, kind),
    }
}
