//! Finds the server, and makes an operator's calls on it.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::de::DeserializeOwned;
use space_client::{Error, Space, SpaceUrl};
use space_core::codec::decode;
use space_core::wire::{Op, Reply, Topic};

use super::environment::{read_text, resolve, variable};
use super::local_servers;
use super::signals::stop_signal;
use super::stop::{Outcome, Stop};
use crate::engine::reports::Combined;
use crate::error::ServerError;
use crate::json::{Care, Schema};
use crate::server::tokens::call_everywhere;

/// Long enough for a restart or a failover, and short enough for someone at a prompt.
const RETRY_WINDOW: Duration = Duration::from_secs(10);

/// Set by SIGINT and SIGTERM, which make the calls under way fail. That is no error to report.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);
pub const INTERRUPTED_CODE: u8 = 130;

#[derive(clap::Args)]
#[command(next_help_heading = "Client options")]
pub struct ServerLocation {
    /// The server's URL; by default SPACE_URL, or else that of the `space serve` on this machine
    #[arg(long, global = true)]
    pub url: Option<String>,
    /// A file with the server's URL, which `space serve` writes once it is ready
    #[arg(long, global = true, value_name = "FILE")]
    pub url_file: Option<PathBuf>,
    /// Trust the authorities in this PEM file, if the URL has no pin
    #[arg(long, global = true, value_name = "FILE", env = "SPACE_CA_FILE")]
    pub ca_file: Option<PathBuf>,
}

impl ServerLocation {
    pub fn resolve_paths(&mut self) {
        self.url_file
            .iter_mut()
            .chain(&mut self.ca_file)
            .for_each(|path| *path = resolve(path, Path::new("")));
    }

    pub fn url(&self) -> Outcome<SpaceUrl> {
        match (&self.url, &self.url_file, variable("SPACE_URL")) {
            (Some(url), ..) => Ok(url.parse()?),
            (_, Some(path), _) if path.to_string_lossy().contains("space://") => {
                Err("--url-file takes a file's name; give a URL with --url".into())
            }
            (_, Some(path), _) => {
                Ok(read_url(path)?.ok_or_else(|| ServerError::file(path, "it holds no URL"))?)
            }
            (.., Some(url)) => Ok(url.parse().map_err(|error| format!("SPACE_URL: {error}"))?),
            _ => local_servers::find(),
        }
    }
}

/// `None` if there is nothing in the file.
pub fn read_url(path: &Path) -> Result<Option<SpaceUrl>, ServerError> {
    let text = read_text(path)?;
    let mut lines =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    match (lines.next(), lines.next()) {
        (None, _) => Ok(None),
        (Some(url), None) => url
            .trim_matches(['"', '\''])
            .parse()
            .map(Some)
            .map_err(|cause: Error| ServerError::file(path, cause)),
        _ => Err(ServerError::file(path, "it has several lines; it should hold one URL")),
    }
}

pub struct Connection {
    pub space: Space,
    /// Each partition, or else the one server. They are good only for `__call`.
    pub parts: Vec<Space>,
    pub url: SpaceUrl,
    pub ca_file: Option<PathBuf>,
}

pub fn unexpected() -> Stop {
    Error::protocol("a reply does not fit its call").into()
}

impl Connection {
    pub async fn open(location: &ServerLocation) -> Outcome<Self> {
        let (url, builder) = (location.url()?, Space::builder().retry_window(RETRY_WINDOW));
        let space = location
            .ca_file
            .iter()
            .fold(builder, |builder, path| builder.ca_file(path))
            .connect(&url)
            .await?;
        let (interrupted, stop) = (space.clone(), stop_signal()?);
        tokio::spawn(async move {
            stop.await;
            INTERRUPTED.store(true, Ordering::SeqCst);
            // Closing gives back what has been taken, and undoes half an import.
            interrupted.close().await;
            std::process::exit(INTERRUPTED_CODE.into());
        });
        let parts = space.__parts().await?.into_iter().map(|(_, part)| part).collect();
        Ok(Self { space, parts, url, ca_file: location.ca_file.clone() })
    }

    /// Of the whole space.
    pub async fn report<T: Combined + DeserializeOwned + 'static>(
        &self,
        topic: Topic,
    ) -> Outcome<T> {
        let reports: Outcome<Vec<T>> =
            self.call_all(Op::Inspect(topic)).await?.into_iter().map(decode_report).collect();
        reports?.into_iter().reduce(T::and).ok_or_else(unexpected)
    }

    /// Each partition's reply, in their order.
    pub async fn call_all(&self, op: Op) -> Result<Vec<Reply>, Error> {
        call_everywhere(&self.space, op).await?.into_iter().collect()
    }

    pub async fn schema(&self, is_exact: bool) -> Outcome<Schema> {
        Ok(if is_exact {
            Schema::default()
        } else {
            Schema::new(self.report::<Vec<_>>(Topic::Types).await?)
        })
    }

    /// One that can make entries, since it knows the server's limits.
    pub async fn schema_for_writing(&self, is_exact: bool) -> Outcome<Schema> {
        let (schema, limits) =
            tokio::join!(self.schema(is_exact), self.space.__call(Op::Inspect(Topic::Limits)));
        let mut schema = schema?;
        schema.rules.care = Care::Write;
        match limits {
            Ok(Reply::Report(limits)) => {
                schema.rules.limits = decode(&limits).map_err(Error::protocol)?
            }
            // The server is too old to say, and checks the others by itself.
            Err(Error::Protocol { .. }) => {
                schema.rules.limits.entry_bytes = self.space.__entry_bytes()
            }
            other => return Err(other.map_or_else(Stop::from, |_| unexpected())),
        }
        Ok(schema)
    }
}

pub async fn report_of<T: DeserializeOwned + 'static>(part: &Space, topic: Topic) -> Outcome<T> {
    decode_report(part.__call(Op::Inspect(topic)).await?)
}

fn decode_report<T: DeserializeOwned + 'static>(reply: Reply) -> Outcome<T> {
    match reply {
        Reply::Report(report) => Ok(decode(&report).map_err(Error::protocol)?),
        _ => Err(unexpected()),
    }
}
