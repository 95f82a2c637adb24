//! Keeps other users out of a file on Windows, where it is made with its folder's permissions.

use std::path::Path;
use std::process::Command;

/// The owner of a file, whoever that is.
const OWNER: &str = "*S-1-3-4";

/// A new folder passes this on to its files. Elsewhere, the mode that they are made with does the same.
pub fn keep_private(path: &Path) {
    if !cfg!(windows) {
        return;
    }
    let grant = format!("{OWNER}:{}F", if path.is_dir() { "(OI)(CI)" } else { "" });
    // By its whole path, so that no program of that name in the working folder is run.
    let system = std::env::var_os("SystemRoot").unwrap_or(r"C:\Windows".into());
    let mut icacls = Command::new(Path::new(&system).join(r"System32\icacls.exe"));
    let ran = icacls.arg(path).args(["/inheritance:r", "/grant:r", &grant]).output();
    if !ran.is_ok_and(|ran| ran.status.success()) {
        tracing::warn!(path = %path.display(), "other users may be able to read this, since `icacls` has failed");
    }
}
