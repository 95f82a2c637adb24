//! What a command finds around it: variables, the home folder and small files.

use std::path::{Path, PathBuf};

use space_core::text::decode_text;

use crate::error::ServerError;

/// An empty one counts as unset.
pub fn variable(name: &str) -> Option<String> {
    std::env::var_os(name)
        .map(|value| value.to_string_lossy().into_owned())
        .filter(|value| !value.is_empty())
}

/// Reads a small text file as editors save it.
pub fn read_text(path: &Path) -> Result<String, ServerError> {
    let bytes = std::fs::read(path).map_err(|cause| ServerError::file(path, cause))?;
    decode_text(&bytes).map_err(|cause| ServerError::file(path, cause))
}

/// Takes a leading `~` for the home folder, as a shell would. Any other relative path starts at `base`.
pub fn resolve(path: &Path, base: &Path) -> PathBuf {
    let literal = base.join(path);
    let Some((rest, home)) = path.strip_prefix("~").ok().zip(std::env::home_dir()) else {
        return literal;
    };
    // Release 1 made a folder of that name, and there may be a space in it.
    if literal.exists() {
        tracing::warn!(path = %literal.display(), "this lies in a folder called `~`, and is used as it is; move it to the home folder");
        return literal;
    }
    home.join(rest)
}
