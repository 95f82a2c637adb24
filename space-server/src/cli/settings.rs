//! The server's settings: from flags, else from the environment, else from a TOML file.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Deserializer};

use super::environment::{read_text, resolve, variable};
use super::stop::Outcome;
use crate::builder::ServerBuilder;
use crate::error::ServerError;
use crate::limits::Limits;
use crate::server::Server;

const DEFAULT_LISTEN: ([u8; 4], u16) = ([127, 0, 0, 1], 7400);
const DEFAULT_DATA: &str = "space-data";

/// Runs a server until SIGINT or SIGTERM.
///
/// Its URL, which holds the token, goes to --url-file, or else to standard output. Logs go to
/// standard error; RUST_LOG=space_server=debug shows each connection. The variables SPACE_TOKEN and
/// SPACE_READ_ONLY_TOKEN replace the random tokens.
#[derive(clap::Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Settings {
    /// A TOML file with any of these settings, under the names of their flags
    #[arg(long, value_name = "FILE", env = "SPACE_CONFIG")]
    #[serde(skip)]
    config: Option<PathBuf>,
    /// The folder that keeps the entries, the key and the tokens [default: space-data] [env: SPACE_DATA]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Keep entries in memory only; they are lost when the server stops [env: SPACE_MEMORY]
    #[arg(long, conflicts_with_all = ["data", "sync_interval"])]
    memory: bool,
    /// Answer before syncing, and sync this often, as in 1s; a power cut can then lose
    /// acknowledged writes and bring back taken entries
    #[arg(long, value_name = "DURATION", env = "SPACE_SYNC_INTERVAL", value_parser = humantime::parse_duration)]
    #[serde(alias = "sync_interval", deserialize_with = "duration")]
    sync_interval: Option<Duration>,
    /// The UDP address to listen on [default: 127.0.0.1:7400, or a cluster member's own]
    #[arg(long, value_name = "ADDR", env = "SPACE_LISTEN", value_parser = parse_address)]
    #[serde(deserialize_with = "address")]
    listen: Option<SocketAddr>,
    /// The host name or address to put in the URL, if not the one listened on
    #[arg(long, value_name = "NAME", env = "SPACE_HOST")]
    host: Option<String>,
    /// The TCP address at which to serve the dashboard, /metrics and /healthz
    #[arg(long, value_name = "ADDR", env = "SPACE_HTTP", value_parser = parse_address)]
    #[serde(deserialize_with = "address")]
    http: Option<SocketAddr>,
    #[arg(skip)]
    #[serde(rename = "url-file", alias = "url_file")]
    pub url_path: Option<PathBuf>,
    /// Write the URL that allows only reading to this file
    #[arg(long, value_name = "FILE", env = "SPACE_READ_ONLY_URL_FILE")]
    #[serde(alias = "read_only_url_file")]
    pub read_only_url_file: Option<PathBuf>,
    /// A file with the URL of a server in whose transactions this one may take part; it is read
    /// again whenever it appears or changes. May be repeated
    #[arg(long, value_name = "FILE", env = "SPACE_PEER_FILE")]
    #[serde(alias = "peer_file", deserialize_with = "one_or_more")]
    pub peer_file: Vec<PathBuf>,
    /// A certificate chain in PEM or DER, read again when it changes; with --host, the URL then has no pin
    #[arg(long, value_name = "FILE", env = "SPACE_CERT")]
    cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE", env = "SPACE_KEY")]
    key: Option<PathBuf>,
    /// Change a limit, as in entry_bytes=1MiB, connections=100 or lease=2h; may be repeated [env: SPACE_LIMIT]
    #[arg(long, value_name = "NAME=VALUE", value_delimiter = ',')]
    #[serde(alias = "limits", deserialize_with = "limits")]
    limit: Vec<String>,
}

impl Settings {
    /// Fills in what the flags leave open.
    pub fn complete(self, url_path: Option<PathBuf>) -> Outcome<Self> {
        let here = Path::new("");
        let file = self
            .config
            .as_ref()
            .map(|path| read_file(&resolve(path, here)))
            .transpose()?
            .unwrap_or_default();
        // These are not left to clap, which would have a variable clash with a flag instead of yield to it.
        let environment = Self {
            data: variable("SPACE_DATA").map(PathBuf::from),
            memory: match variable("SPACE_MEMORY").as_deref() {
                None | Some("0" | "false") => false,
                Some("1" | "true") => true,
                Some(_) => return Err("SPACE_MEMORY must be true or false".into()),
            },
            url_path: variable("SPACE_URL_FILE").map(PathBuf::from),
            limit: variable("SPACE_LIMIT")
                .iter()
                .flat_map(|all| all.split(','))
                .map(str::to_owned)
                .collect(),
            ..Self::default()
        };
        Ok(Self { url_path, ..self }.or(environment).resolve(here).or(file))
    }

    fn resolve(mut self, base: &Path) -> Self {
        let Self { data, url_path, read_only_url_file, cert, key, peer_file, .. } = &mut self;
        let paths = [data, url_path, read_only_url_file, cert, key].into_iter().flatten();
        paths.chain(peer_file).for_each(|path| *path = resolve(path, base));
        self
    }

    fn or(self, other: Self) -> Self {
        let has_storage = self.memory || self.data.is_some();
        let (memory, data) =
            if has_storage { (self.memory, self.data) } else { (other.memory, other.data) };
        Self {
            config: None,
            data,
            memory,
            sync_interval: self.sync_interval.or(other.sync_interval.filter(|_| !self.memory)),
            listen: self.listen.or(other.listen),
            host: self.host.or(other.host),
            http: self.http.or(other.http),
            url_path: self.url_path.or(other.url_path),
            read_only_url_file: self.read_only_url_file.or(other.read_only_url_file),
            peer_file: if self.peer_file.is_empty() { other.peer_file } else { self.peer_file },
            cert: self.cert.or(other.cert),
            key: self.key.or(other.key),
            limit: [other.limit, self.limit].concat(),
        }
    }

    pub fn builder(&self) -> Outcome<ServerBuilder> {
        let identify = |path: &Option<PathBuf>| {
            let path = std::path::absolute(path.as_ref()?).ok()?;
            path.canonicalize()
                .ok()
                .or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
        };
        if identify(&self.url_path)
            .is_some_and(|path| Some(path) == identify(&self.read_only_url_file))
        {
            return Err("--url-file and --read-only-url-file must differ".into());
        } else if self.memory && self.data.is_some() {
            return Err("the settings ask for both `memory` and `data`; choose one".into());
        } else if self.cert.is_some() != self.key.is_some() {
            return Err("--cert and --key go together".into());
        }
        let mut limits = Limits::default();
        for setting in &self.limit {
            set_limit(&mut limits, setting)
                .map_err(|cause| format!("the limit {setting:?}: {cause}"))?;
        }
        Ok(ServerBuilder {
            listen: self.listen,
            default_listen: DEFAULT_LISTEN.into(),
            host: self.host.clone(),
            http: self.http,
            certificate: self.cert.clone().zip(self.key.clone()),
            // Flags would show the tokens to everyone who can list processes.
            token: variable("SPACE_TOKEN"),
            read_only_token: variable("SPACE_READ_ONLY_TOKEN"),
            data_dir: (!self.memory).then(|| self.data.clone().unwrap_or(DEFAULT_DATA.into())),
            sync_interval: self.sync_interval,
            limits,
            ..Server::builder()
        })
    }
}

fn read_file(path: &Path) -> Result<Settings, ServerError> {
    let text = read_text(path)?.replace("\r\n", "\n").replace('\r', "\n");
    let settings: Settings = toml::from_str(&text).map_err(|error| {
        let line = error
            .span()
            .and_then(|span| text.get(..span.start))
            .map_or(1, |before| before.split('\n').count());
        ServerError::file(path, format_args!("line {line}: {}", error.message()))
    })?;
    Ok(settings.resolve(path.parent().unwrap_or(path)))
}

fn one_or_more<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<PathBuf>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a path, or a list of paths")]
    enum Paths {
        One(PathBuf),
        More(Vec<PathBuf>),
    }
    Paths::deserialize(value).map(|paths| match paths {
        Paths::One(path) => vec![path],
        Paths::More(paths) => paths,
    })
}

fn duration<'de, D: Deserializer<'de>>(text: D) -> Result<Option<Duration>, D::Error> {
    humantime::parse_duration(&String::deserialize(text)?)
        .map(Some)
        .map_err(serde::de::Error::custom)
}

fn address<'de, D: Deserializer<'de>>(text: D) -> Result<Option<SocketAddr>, D::Error> {
    parse_address(&String::deserialize(text)?).map(Some).map_err(serde::de::Error::custom)
}

fn limits<'de, D: Deserializer<'de>>(table: D) -> Result<Vec<String>, D::Error> {
    let setting = |(name, value): (String, toml::Value)| {
        let setting = match value {
            toml::Value::String(text) => format!("{name}={text}"),
            toml::Value::Integer(number) => format!("{name}={number}"),
            _ => {
                return Err(format!(
                    "the limit `{name}` must be an integer, or text such as \"64MiB\""
                ));
            }
        };
        set_limit(&mut Limits::default(), &setting)
            .map_err(|cause| format!("the limit `{name}`: {cause}"))?;
        Ok(setting)
    };
    let settings: Result<_, _> = BTreeMap::deserialize(table)?.into_iter().map(setting).collect();
    settings.map_err(serde::de::Error::custom)
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let address = text
        .trim()
        .to_socket_addrs()
        .map_err(|cause| format!("{cause}; use HOST:PORT, as in 0.0.0.0:7400"))?
        .next();
    address.ok_or_else(|| "the name has no address".to_owned())
}

fn set_limit(limits: &mut Limits, setting: &str) -> Result<(), String> {
    let (name, value) = setting.split_once('=').ok_or("use NAME=VALUE")?;
    let (name, value) = (name.trim().replace('-', "_"), value.trim());
    let duration = || humantime::parse_duration(value).map_err(|cause| cause.to_string());
    match &*name {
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
