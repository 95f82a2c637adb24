//! Remembers which folders were members', so that one that is gone is not served as a new, empty space.

use std::io;
use std::path::{Path, PathBuf};

use ring::digest::{SHA256, digest};
use space_core::text::hex;

use super::local_servers::private_folder;
use crate::error::ServerError;
use crate::journal::files::DataFile;

fn note_of(data: &Path) -> io::Result<PathBuf> {
    let name = digest(
        &SHA256,
        std::path::absolute(data)?.components().collect::<PathBuf>().as_os_str().as_encoded_bytes(),
    );
    Ok(private_folder()?.join(format!("{}.member", hex(&name.as_ref()[..8]))))
}

pub fn check_and_remember(data: &Path) -> Result<(), ServerError> {
    if data.join(DataFile::Member.to_string()).exists() {
        if let Err(cause) =
            note_of(data).and_then(|note| std::fs::write(note, format!("{}\n", data.display())))
        {
            tracing::warn!(%cause, "cannot note that this folder is a member's, so if it goes missing, a start will make a new space; set XDG_STATE_HOME to a folder on another disk");
        }
        return Ok(());
    }
    let Ok(note) = note_of(data) else { return Ok(()) };
    if data.join(DataFile::Identity.to_string()).exists() {
        let _ = std::fs::remove_file(note);
    } else if note.exists() {
        let cause = format!(
            "it was the folder of a cluster's member, and is gone or empty. Check that its disk is mounted; \
             or replace the member, with `space cluster remove` and `space cluster add`; \
             or, for a new space here, delete {}",
            note.display()
        );
        return Err(ServerError::file(data, cause));
    }
    Ok(())
}
