//! The servers under test, each a process of its own on loopback.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use space_client::Space;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use crate::link::Link;
use crate::relay::{Faults, Relay};

#[derive(Clone, Copy, PartialEq)]
pub enum Storage {
    Memory,
    Synced,
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn cpu_seconds(&self) -> f64 {
        (self.statistic("stat", 13) + self.statistic("stat", 14))
            / rustix::param::clock_ticks_per_second() as f64
    }

    fn statistic(&self, file: &str, position: usize) -> f64 {
        let text =
            std::fs::read_to_string(format!("/proc/{}/{file}", self.0.id())).unwrap_or_default();
        text.split_whitespace()
            .nth(position)
            .and_then(|number| number.parse().ok())
            .unwrap_or(f64::NAN)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Under `target/`, since the system's temporary folder may not be on a disk.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn allow_many_sockets() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

pub struct Ours {
    process: Process,
    pub url: String,
    folder: TempDir,
}

impl Ours {
    pub fn start(storage: Storage) -> Self {
        let folder = scratch();
        let (process, url) = serve(folder.path(), storage, &[]);
        Self { process, url, folder }
    }

    pub fn with_limit(storage: Storage, limit: &str) -> Self {
        let folder = scratch();
        let (process, url) = serve(folder.path(), storage, &["--limit", limit]);
        Self { process, url, folder }
    }

    /// A server for each partition, each with a data folder.
    pub fn partitions(count: usize) -> Vec<Self> {
        let (all, sockets) = (
            scratch(),
            Vec::from_iter((0..count).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap())),
        );
        let flags: Vec<_> = sockets
            .into_iter()
            .map(|socket| format!("--partition={}", socket.local_addr().unwrap()))
            .collect();
        assert!(
            space(all.path())
                .args(["partition", "init", "p"])
                .args(flags)
                .output()
                .unwrap()
                .status
                .success()
        );
        let start = |number: usize| {
            let folder = scratch();
            std::fs::rename(
                all.path().join(format!("p/{number}")),
                folder.path().join("space-data"),
            )
            .unwrap();
            let (process, url) = ready(space(folder.path()).arg("serve"));
            Self { process, url, folder }
        };
        (1..=count).map(start).collect()
    }

    /// Runs a command of the shell against it.
    pub fn run(&self, arguments: &[&str]) {
        let output =
            space(self.folder.path()).args(arguments).args(["--url", &self.url]).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub async fn connect(&self) -> Space {
        Space::connect(&self.url).await.unwrap()
    }

    /// Kills the server, and gives how long it then takes to be ready again.
    pub fn restart(&mut self) -> Duration {
        self.process.0.kill().unwrap();
        self.process.0.wait().unwrap();
        let start = Instant::now();
        (self.process, self.url) = serve(self.folder.path(), Storage::Synced, &[]);
        start.elapsed()
    }

    pub fn has_file(&self, name: &str) -> bool {
        self.folder.path().join("space-data").join(name).exists()
    }

    /// Only Linux tells.
    pub fn resident_bytes(&self) -> f64 {
        self.process.statistic("statm", 1) * rustix::param::page_size() as f64
    }

    /// The most that has ever been resident.
    pub fn peak_bytes(&self) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.0.id()))
            .unwrap_or_default();
        let kibibytes = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok());
        1024.0 * kibibytes.unwrap_or(f64::NAN)
    }

    pub fn cpu_seconds(&self) -> f64 {
        self.process.cpu_seconds()
    }
}

fn space(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_space"));
    command.current_dir(folder).env_clear().env("RUST_LOG", "error").env("XDG_STATE_HOME", folder);
    command
}

fn serve(folder: &Path, storage: Storage, flags: &[&str]) -> (Process, String) {
    let memory = (storage == Storage::Memory).then_some("--memory");
    ready(space(folder).args(["serve", "--listen", "127.0.0.1:0"]).args(memory).args(flags))
}

fn ready(command: &mut Command) -> (Process, String) {
    let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
    let url = BufReader::new(process.0.stdout.take().unwrap())
        .lines()
        .next()
        .expect("the server did not start")
        .unwrap();
    (process, url)
}

pub struct Cluster {
    members: [Option<Process>; 3],
    url: String,
    folder: TempDir,
    /// Where each member listens, if it is behind a relay.
    relayed: Vec<(SocketAddr, Relay)>,
    _relays: Runtime,
}

impl Cluster {
    /// With a link between the members. Clients are near to all of them.
    pub fn start(link: Option<Link>) -> Self {
        let sockets =
            [1, 2, 3].map(|host| UdpSocket::bind((Ipv4Addr::new(127, 0, 1, host), 0)).unwrap());
        let own = sockets.map(|socket| socket.local_addr().unwrap());
        let relays = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let behind_relay = |listen| {
            let relay = relays.block_on(Relay::start(listen));
            relay.set(Faults { link, near: Some(Ipv4Addr::LOCALHOST.into()), ..Faults::default() });
            (listen, relay)
        };
        let relayed: Vec<_> =
            own.into_iter().filter(|_| link.is_some()).map(behind_relay).collect();
        let address =
            |member: usize| relayed.get(member).map_or(own[member], |(_, relay)| relay.address);
        let (folder, members) =
            (scratch(), [0, 1, 2].map(|member| format!("--member={}", address(member))));
        let founded = space(folder.path()).args(["cluster", "init", "c"]).args(members).output();
        assert!(founded.unwrap().status.success());
        let members = [None, None, None];
        let mut cluster = Self { members, url: String::new(), folder, relayed, _relays: relays };
        (0..3).for_each(|member| cluster.revive(member));
        cluster.settle();
        cluster
    }

    /// Begins an orderly stop.
    pub fn terminate(&self, member: usize) {
        let Process(child) = self.members[member].as_ref().unwrap();
        kill_process(Pid::from_child(child), Signal::TERM).unwrap();
    }

    pub async fn connect(&self) -> Space {
        Space::connect(&self.url).await.unwrap()
    }

    pub fn kill(&mut self, member: usize) {
        self.members[member] = None;
    }

    pub fn revive(&mut self, member: usize) {
        let listen = self.relayed.get(member).map(|(listen, _)| format!("--listen={listen}"));
        let data = format!("--data=c/{}", member + 1);
        let (process, url) = ready(space(self.folder.path()).args(["serve", &data]).args(listen));
        (self.members[member], self.url) = (Some(process), url);
    }

    /// Waits until both followers have caught up, and says which member leads.
    pub fn settle(&self) -> usize {
        loop {
            let status = space(self.folder.path())
                .args(["cluster", "status", "--url", &self.url])
                .output()
                .unwrap();
            let status = String::from_utf8(status.stdout).unwrap();
            match status.lines().position(|member| member.contains(r#""leader""#)) {
                Some(leader) if status.matches(r#""follower","lag":0"#).count() == 2 => {
                    return leader;
                }
                _ => std::thread::sleep(Duration::from_millis(50)),
            }
        }
    }
}

pub struct Redis {
    client: redis::Client,
    pub process: Process,
    _folder: TempDir,
}

impl Redis {
    pub fn version() -> Option<String> {
        let output = Command::new("redis-server").arg("--version").output().ok()?;
        String::from_utf8_lossy(&output.stdout)
            .split_whitespace()
            .find_map(|word| word.strip_prefix("v="))
            .map(str::to_owned)
    }

    /// `None` if it is not installed.
    pub fn start(storage: Storage) -> Option<Self> {
        let (folder, port) =
            (scratch(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port());
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        if storage == Storage::Synced {
            command.args(["--appendonly", "yes", "--appendfsync", "always"]);
        }
        let process =
            Process(command.current_dir(folder.path()).stdout(Stdio::null()).spawn().ok()?);
        let (client, start) = (redis::Client::open(("127.0.0.1", port)).unwrap(), Instant::now());
        while client.get_connection().is_err() {
            assert!(start.elapsed() < Duration::from_secs(10), "Redis did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
        Some(Self { client, process, _folder: folder })
    }

    pub async fn connect(&self) -> MultiplexedConnection {
        let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
        self.client.get_multiplexed_async_connection_with_config(&config).await.unwrap()
    }
}
