//! `space serve`.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use space_client::SpaceUrl;
use space_server::{Limits, Server, ServerBuilder, ServerError};

use crate::peer_files::{self, PeerFile};

/// Runs a server until SIGINT or SIGTERM.
///
/// Its URL, which holds the token, goes to --url-file, or else to standard output. Logs go to
/// standard error; RUST_LOG=space_server=debug shows each connection. The variables SPACE_TOKEN and
/// SPACE_READ_ONLY_TOKEN replace the random tokens.
#[derive(clap::Args)]
pub struct Options {
    /// The folder that keeps the entries, the key and the tokens
    #[arg(long, value_name = "DIR", default_value = "space-data")]
    data: PathBuf,

    /// Keep entries in memory only; they are lost when the server stops
    #[arg(long, conflicts_with_all = ["data", "sync_interval"])]
    memory: bool,

    /// Answer before syncing, and sync this often, as in 1s; a power cut can then lose
    /// acknowledged writes and bring back taken entries
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    sync_interval: Option<Duration>,

    /// The UDP address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = parse_address)]
    listen: SocketAddr,

    /// The host name or address to put in the URL, if not the one listened on
    #[arg(long, value_name = "NAME")]
    host: Option<String>,

    /// Write the URL to this file, readable only by its owner, once the server is ready
    #[arg(long, value_name = "FILE")]
    url_file: Option<PathBuf>,

    /// Write the URL that allows only reading to this file
    #[arg(long, value_name = "FILE")]
    read_only_url_file: Option<PathBuf>,

    /// A file with the URL of a server in whose transactions this one may take part; it is read
    /// again whenever it appears or changes. May be repeated
    #[arg(long, value_name = "FILE")]
    peer_file: Vec<PathBuf>,

    /// A PEM certificate chain to use; with --host, the URL then has no pin
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,

    /// Change a limit, as in entry_bytes=1MiB, connections=100 or lease=2h; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    limit: Vec<String>,
}

pub async fn run(options: Options) -> Result<(), ServerError> {
    // Listening first means that a signal sent as soon as the URL appears is not fatal.
    let stop = stop_signal()
        .map_err(|cause| ServerError::Config(format!("cannot listen for signals: {cause}")))?;
    let peers =
        options.peer_file.iter().map(|path| PeerFile::open(path)).collect::<Result<Vec<_>, _>>()?;
    let server = peers
        .iter()
        .flat_map(|file| &file.url)
        .fold(builder(&options)?, ServerBuilder::peer)
        .start()
        .await?;
    if let Some(path) = &options.read_only_url_file {
        write_url(path, &server.read_only_url())?;
    }
    match &options.url_file {
        Some(path) => write_url(path, &server.url())?,
        None => writeln!(io::stdout(), "{}", server.url())
            .map_err(|cause| ServerError::file("standard output", cause))?,
    }
    tokio::select! {
        () = stop => tracing::info!("stopping"),
        () = server.failed() => {}
        () = peer_files::follow(&server, peers) => {}
    }
    server.shutdown().await
}

fn builder(options: &Options) -> Result<ServerBuilder, ServerError> {
    if options.url_file.is_some() && options.url_file == options.read_only_url_file {
        return Err(ServerError::Config(
            "--url-file and --read-only-url-file must differ".to_owned(),
        ));
    }
    let mut limits = Limits::default();
    for setting in &options.limit {
        set_limit(&mut limits, setting)
            .map_err(|cause| ServerError::Config(format!("--limit {setting:?}: {cause}")))?;
    }
    let mut builder = Server::builder().listen(options.listen).limits(limits);
    if !options.memory {
        builder = builder.data_dir(&options.data);
    }
    if let Some(interval) = options.sync_interval {
        builder = builder.sync_interval(interval);
    }
    if let Some(host) = &options.host {
        builder = builder.host(host);
    }
    if let (Some(chain), Some(key)) = (&options.cert, &options.key) {
        builder = builder.certificate(chain, key);
    }
    // Flags would show the tokens to everyone who can list processes.
    if let Some(token) = std::env::var_os("SPACE_TOKEN") {
        builder = builder.token(token.to_string_lossy());
    }
    if let Some(token) = std::env::var_os("SPACE_READ_ONLY_TOKEN") {
        builder = builder.read_only_token(token.to_string_lossy());
    }
    Ok(builder)
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let address = text
        .to_socket_addrs()
        .map_err(|cause| format!("{cause}; use HOST:PORT, as in 0.0.0.0:7400"))?
        .next();
    address.ok_or_else(|| "the name has no address".to_owned())
}

fn set_limit(limits: &mut Limits, setting: &str) -> Result<(), String> {
    let (name, value) = setting.split_once('=').ok_or("use NAME=VALUE")?;
    let duration = || humantime::parse_duration(value).map_err(|cause| cause.to_string());
    match name {
        "lease" => limits.lease = duration()?,
        "retry_window" => limits.retry_window = duration()?,
        _ => {
            let numbers = limits.numbers();
            let names = numbers.each_ref().map(|(name, ..)| *name).join(", ");
            let (_, limit, _) = (numbers.into_iter().find(|(known, ..)| *known == name))
                .ok_or_else(|| {
                    format!("there is no such limit; there are {names}, lease and retry_window")
                })?;
            let number =
                parse_size::parse_size(value).map_err(|_| "use a number, as in 5000 or 64MiB")?;
            *limit = number.try_into().unwrap_or(usize::MAX);
        }
    }
    Ok(())
}

/// A reader sees the whole URL or no file. A temporary file is born with mode 0600.
fn write_url(path: &Path, url: &SpaceUrl) -> Result<(), ServerError> {
    let write = || {
        let mut file =
            tempfile::NamedTempFile::new_in(std::path::absolute(path)?.parent().unwrap_or(path))?;
        writeln!(file, "{url}")?;
        file.persist(path).map(drop).map_err(io::Error::from)
    };
    write().map_err(|cause| match cause.kind() {
        _ if path.is_dir() => ServerError::file(path, "it is a folder; name a file"),
        io::ErrorKind::NotFound => ServerError::file(path, "its folder does not exist"),
        kind => ServerError::file(path, kind),
    })
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    const SIGXFSZ: i32 = 25;
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // Catching this makes a limit on file size an error with a message, like a full disk.
    drop(signal(SignalKind::from_raw(SIGXFSZ))?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { interrupt.recv().await.unwrap_or_default() })
}
