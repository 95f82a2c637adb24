//! `space serve`.

use std::io::{self, Write};
use std::path::Path;

use space_client::SpaceUrl;
use tempfile::NamedTempFile;

use super::allocator::keep_returning_memory;
use super::former_members::check_and_remember;
use super::local_servers;
use super::peer_files::{self, PeerFile};
use super::replacement::Replacement;
use super::settings::Settings;
use super::signals::stop_signal;
use super::stop::Outcome;
use crate::builder::ServerBuilder;
use crate::error::ServerError;
use crate::server::Server;

pub async fn run(settings: Settings) -> Outcome {
    // Listening first means that a signal sent as soon as the URL appears is not fatal.
    let stop = stop_signal().map_err(|cause| format!("cannot listen for signals: {cause}"))?;
    let peers = settings
        .peer_file
        .iter()
        .map(|path| PeerFile::open(path))
        .collect::<Result<Vec<_>, _>>()?;
    let builder = settings.builder()?;
    builder.data_dir.as_deref().map(check_and_remember).transpose()?;
    let server =
        peers.iter().flat_map(|file| &file.url).fold(builder, ServerBuilder::peer).start().await?;
    let mut rotations = server.rotations();
    let mut _announcement = publish(&server, &settings)?;
    if settings.url_path.is_none() {
        writeln!(io::stdout(), "{}", server.url())
            .map_err(|cause| ServerError::file("standard output", cause))?;
    }
    let follow_tokens = async {
        while rotations.changed().await.is_ok() {
            _announcement = publish(&server, &settings).unwrap_or_else(|error| {
                tracing::warn!(%error, "the new URL was not written");
                None
            });
        }
    };
    tokio::select! {
        () = stop => tracing::info!("stopping"),
        () = server.failed() => {}
        () = follow_tokens => {}
        never = keep_returning_memory() => match never {},
        () = peer_files::follow(&server, peers) => {}
    }
    Ok(server.shutdown().await?)
}

/// The full URL's file comes last, since it says that all is ready.
fn publish(server: &Server, settings: &Settings) -> Result<Option<NamedTempFile>, ServerError> {
    let announcement = local_servers::announce(&server.url());
    let announcement = announcement.inspect_err(|error| tracing::info!(%error, "commands on this machine will need the URL: it cannot be left in the home folder"));
    for (path, url) in
        [(&settings.read_only_url_file, server.read_only_url()), (&settings.url_path, server.url())]
    {
        path.iter().try_for_each(|path| write_url(path, &url))?;
    }
    Ok(announcement.ok())
}

pub fn write_url(path: &Path, url: &SpaceUrl) -> Result<(), ServerError> {
    let mut file = Replacement::of(path)?;
    file.write(format!("{url}\n").as_bytes())?;
    file.finish()
}
