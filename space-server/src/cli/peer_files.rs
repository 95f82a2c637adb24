//! Follows the files that hold peers' URLs.

use std::path::{Path, PathBuf};
use std::time::Duration;

use space_client::SpaceUrl;

use super::connection::read_url;
use crate::error::ServerError;
use crate::server::Server;

const POLL: Duration = Duration::from_millis(250);

pub struct PeerFile {
    path: PathBuf,
    pub url: Option<SpaceUrl>,
    last_fault: Option<String>,
}

impl PeerFile {
    /// Peers may start in any order, so the file may come later.
    pub fn open(path: &Path) -> Result<Self, ServerError> {
        let url = read_peer(path)?;
        if url.is_none() {
            tracing::warn!(file = ?path, "waiting for a peer's URL to be written");
        }
        Ok(Self { path: path.to_owned(), url, last_fault: None })
    }

    /// A peer without a data folder has a new URL at each start.
    fn refresh(&mut self, server: &Server) -> Result<(), ServerError> {
        if let Some(url) = read_peer(&self.path)?.filter(|url| self.url.as_ref() != Some(url)) {
            server.add_peer(&url)?;
            self.url.replace(url).map_or(Ok(()), |old| server.remove_peer(old))?;
        }
        Ok(())
    }
}

/// Never ends.
pub async fn follow(server: &Server, mut files: Vec<PeerFile>) {
    while !files.is_empty() {
        tokio::time::sleep(POLL).await;
        for file in &mut files {
            let fault = file.refresh(server).err().map(|error| error.to_string());
            if let Some(fault) = fault.as_ref().filter(|_| fault != file.last_fault) {
                tracing::warn!("{fault}");
            }
            file.last_fault = fault;
        }
    }
    std::future::pending().await
}

/// `None` if there is no file yet, or nothing in it.
fn read_peer(path: &Path) -> Result<Option<SpaceUrl>, ServerError> {
    if matches!(path.try_exists(), Ok(false)) { Ok(None) } else { read_url(path) }
}
