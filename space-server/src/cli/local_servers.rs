//! Lets a user's commands find the servers that the same user runs on this machine.
//!
//! Each server keeps a private file with its URL and its working folder, locked while it runs.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use space_client::SpaceUrl;
use tempfile::NamedTempFile;

use super::environment::variable;
use super::output::joined;
use super::stop::Outcome;
use crate::journal::files::keep_private;

const SUFFIX: &str = ".url";

fn folder() -> Option<PathBuf> {
    let state = variable("XDG_STATE_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Some(state?.join("space"))
}

/// Makes it if need be.
pub fn private_folder() -> io::Result<PathBuf> {
    let (folder, mut builder) = (folder().ok_or(io::ErrorKind::NotFound)?, DirBuilder::new());
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(&folder).map(|()| folder)
}

/// Dropping the file removes it.
pub fn announce(url: &SpaceUrl) -> io::Result<NamedTempFile> {
    let folder = private_folder()?;
    running(&folder);
    let mut file = tempfile::Builder::new().prefix("").suffix(SUFFIX).tempfile_in(folder)?;
    keep_private(file.path());
    file.as_file().lock()?;
    file.write_all(format!("{url}\n{}", std::env::current_dir()?.display()).as_bytes())?;
    // There an exclusive lock keeps readers out too.
    if cfg!(windows) {
        file.as_file().unlock().and_then(|()| file.as_file().lock_shared())?;
    }
    Ok(file)
}

/// Also removes what killed servers have left.
fn running(folder: &Path) -> Vec<(SpaceUrl, PathBuf)> {
    let read = |path: PathBuf| {
        let text = fs::read_to_string(&path).ok()?;
        let (url, working_folder) = text.split_once('\n')?;
        let server = (url.parse().ok()?, working_folder.into());
        let try_lock = if cfg!(windows) { File::try_lock } else { File::try_lock_shared };
        if try_lock(&File::open(&path).ok()?).is_err() {
            return Some(server);
        }
        fs::remove_file(path).ok().and(None)
    };
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| path.to_string_lossy().ends_with(SUFFIX)).filter_map(read).collect()
}

/// The server that was started in this folder or the nearest above it, or else the only one.
pub fn find() -> Outcome<SpaceUrl> {
    let (mut servers, here) =
        (folder().map(|folder| running(&folder)).unwrap_or_default(), std::env::current_dir()?);
    if let Some(nearest) =
        here.ancestors().find(|folder| servers.iter().any(|(_, other)| other == folder))
    {
        servers.retain(|(_, other)| other == nearest);
    }
    match &servers[..] {
        [] => Err("no `space serve` of yours is running on this machine; start one, or give a URL with --url, --url-file or SPACE_URL".into()),
        [(url, _), others @ ..] if others.iter().all(|(other, _)| is_same_space(url, other)) => Ok(url.clone()),
        _ => {
            let list = joined(servers.iter().map(|(url, folder)| format!("{} in {}", url.address(), folder.display())));
            Err(format!("several servers are running: {list}; choose with --url, --url-file or SPACE_URL").into())
        }
    }
}

/// A cluster's members may have been started with different lists of members.
fn is_same_space(one: &SpaceUrl, other: &SpaceUrl) -> bool {
    let addresses = other.address();
    let overlap =
        one.address().split(',').any(|address| addresses.split(',').any(|other| other == address));
    overlap && one.token() == other.token()
}
