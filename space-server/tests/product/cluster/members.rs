//! Starts, stops and cuts off the members of a cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use serde_json::Value;
use tokio::process::Child;

use crate::http::get;
use crate::link::Link;
use crate::preload;
use crate::processes::signal;
use crate::relay::{Cut, Faults, Relay};
use crate::support::*;
use crate::terminal::Shell;

/// Stands for all clients where a member's number would.
pub const CLIENTS: u64 = 0;

/// A member has a loopback address of its own, by which the relays know its packets.
pub struct Member {
    pub listen: SocketAddr,
    pub relay: Relay,
    child: Option<Child>,
}

/// Packets from the first to the second are dropped.
type Cuts = Arc<Mutex<BTreeSet<(IpAddr, IpAddr)>>>;

pub struct Cluster {
    pub shell: Shell,
    pub url: SpaceUrl,
    pub members: BTreeMap<u64, Member>,
    pub arguments: String,
    /// Members that are started from now on get `preload.c`.
    pub preloaded: BTreeSet<u64>,
    cuts: Cuts,
}

async fn place(cuts: &Cuts) -> Member {
    static NEXT: AtomicU16 = AtomicU16::new(1);
    let [high, low] = NEXT.fetch_add(1, Ordering::Relaxed).to_be_bytes();
    let (listen, cuts) =
        (([127, (2 + std::process::id() % 250) as u8, high, low], 7400).into(), Arc::clone(cuts));
    let relay =
        Relay::filtering(listen, move |from, to| !cuts.lock().unwrap().contains(&(from, to))).await;
    Member { listen, relay, child: None }
}

fn addresses_of(members: &BTreeMap<u64, Member>) -> String {
    Vec::from_iter(members.values().map(|member| member.relay.address.to_string())).join(",")
}

impl Cluster {
    pub async fn start(size: u64) -> Self {
        let mut cluster = Self::init(size, "").await;
        cluster.start_all().await;
        cluster
    }

    /// Its members have `preload.c`, also those that are added later.
    pub async fn start_preloaded(size: u64) -> Self {
        let mut cluster = Self::init(size, "").await;
        cluster.preloaded.extend(1..1000);
        cluster.start_all().await;
        cluster
    }

    pub async fn init(size: u64, more_words: &str) -> Self {
        Self::init_in(Shell::new(""), size, more_words).await
    }

    /// Members run whichever program the shell has when they are started.
    pub async fn init_in(mut shell: Shell, size: u64, more_words: &str) -> Self {
        let (cuts, mut members) = (Arc::default(), BTreeMap::new());
        for id in 1..=size {
            members.insert(id, place(&cuts).await);
        }
        let flags: String =
            members.values().map(|member| format!(" --member {}", member.relay.address)).collect();
        shell.run(&format!("cluster init c{flags}{more_words}")).await.ok();
        shell.url = std::fs::read_to_string(shell.path().join("c/url")).unwrap();
        Self::of(shell, members, cuts)
    }

    /// One for each partition of a new space. To each, the others' members are clients.
    pub async fn init_partitions(count: usize, size: u64) -> Vec<Self> {
        let (cuts, mut partitions, mut flags) = (Arc::default(), Vec::new(), String::new());
        for _ in 0..count {
            let mut members = BTreeMap::new();
            for id in 1..=size {
                members.insert(id, place(&cuts).await);
            }
            flags += &format!(" --partition {}", addresses_of(&members));
            partitions.push(members);
        }
        let founder = Shell::new("");
        founder.run(&format!("partition init p{flags}")).await.ok();
        let home = std::fs::read_to_string(founder.path().join("p/url")).unwrap().parse().unwrap();
        let mut folders = (1..).map(|number| founder.path().join(format!("p/{number}")));
        let cluster_of = |members| {
            let shell = Shell::new(redirect(&home, addresses_of(&members)));
            let cluster = Self::of(shell, members, Arc::clone(&cuts));
            std::fs::create_dir(cluster.shell.path().join("c")).unwrap();
            for (id, folder) in cluster.ids().into_iter().zip(&mut folders) {
                std::fs::rename(folder, cluster.folder(id)).unwrap();
            }
            cluster
        };
        partitions.into_iter().map(cluster_of).collect()
    }

    fn of(shell: Shell, members: BTreeMap<u64, Member>, cuts: Cuts) -> Self {
        Self {
            url: shell.url.parse().unwrap(),
            shell,
            members,
            arguments: String::new(),
            preloaded: BTreeSet::new(),
            cuts,
        }
    }

    pub fn ids(&self) -> Vec<u64> {
        self.members.keys().copied().collect()
    }

    pub fn folder(&self, id: u64) -> PathBuf {
        self.shell.path().join(format!("c/{id}"))
    }

    fn log_file(&self, id: u64) -> PathBuf {
        self.shell.path().join(format!("{id}.log"))
    }

    pub fn log(&self, id: u64) -> String {
        std::fs::read_to_string(self.log_file(id)).unwrap_or_default()
    }

    pub fn http(&self, id: u64) -> SocketAddr {
        self.members[&id].listen
    }

    pub fn revive(&mut self, id: u64) {
        let (listen, log) = (
            self.members[&id].listen,
            std::fs::File::options().create(true).append(true).open(self.log_file(id)),
        );
        let mut command = self.shell.command(&format!(
            "serve --data c/{id} --listen {listen} --http {listen}{}",
            self.arguments
        ));
        if self.preloaded.contains(&id) {
            command.env("LD_PRELOAD", &*preload::LIBRARY).env("MEMBER", id.to_string());
        }
        self.members.get_mut(&id).unwrap().child =
            Some(command.stderr(log.unwrap()).spawn().unwrap());
    }

    /// Waits for a leader too, so that no test depends on how soon a first connection gives up.
    pub async fn start_all(&mut self) {
        self.ids().into_iter().for_each(|id| self.revive(id));
        self.leader().await;
    }

    pub async fn kill(&mut self, id: u64) {
        let mut child = self.members.get_mut(&id).unwrap().child.take().unwrap();
        assert_eq!(child.try_wait().unwrap(), None, "member {id} has ended by itself");
        child.kill().await.unwrap();
    }

    pub async fn stop(&mut self, id: u64) {
        self.signal(id, Signal::TERM);
        assert!(
            self.members
                .get_mut(&id)
                .unwrap()
                .child
                .take()
                .unwrap()
                .wait()
                .await
                .unwrap()
                .success()
        );
    }

    pub fn signal(&self, id: u64, which: Signal) {
        signal(self.members[&id].child.as_ref().unwrap(), which);
    }

    /// Drops the packets of one direction.
    pub fn cut(&self, from: u64, to: u64) {
        let ip = |id| {
            self.members.get(&id).map_or(Ipv4Addr::LOCALHOST.into(), |member| member.listen.ip())
        };
        self.cuts.lock().unwrap().insert((ip(from), ip(to)));
    }

    pub fn isolate(&self, id: u64) {
        for other in self.ids() {
            self.cut(id, other);
            self.cut(other, id);
        }
    }

    pub fn lose(&self, loss: f64) {
        self.members
            .values()
            .for_each(|member| member.relay.set(Faults { loss, ..Faults::default() }));
    }

    pub fn heal(&self) {
        self.cuts.lock().unwrap().clear();
        self.lose(0.0);
        for file in std::fs::read_dir(self.shell.path()).unwrap().flatten() {
            if ["disk-", "clock-"]
                .iter()
                .any(|start| file.file_name().to_string_lossy().starts_with(start))
            {
                std::fs::remove_file(file.path()).unwrap();
            }
        }
    }

    /// Between the members. Clients are near to all of them.
    pub fn set_link(&self, link: Link) {
        let faults = Faults {
            link: Some(link),
            near: Some(Ipv4Addr::LOCALHOST.into()),
            ..Faults::default()
        };
        self.members.values().for_each(|member| member.relay.set(faults));
    }

    /// Nobody can dial it, but it can dial the others.
    pub fn block_port(&self, id: u64) {
        self.members[&id].relay.cut(Cut::Both);
    }

    /// Sets a file of `preload.c`.
    pub fn ail(&self, name: &str, value: impl ToString) {
        preload::set(self.shell.path(), name, value);
    }

    /// The status of `/healthz`, and its text.
    pub fn health(&self, id: u64) -> (u16, String) {
        get(self.http(id), "/healthz", "")
    }

    /// How often any member has stood for election, unasked.
    pub fn candidacies(&self) -> usize {
        self.ids().into_iter().map(|id| self.log(id).matches("standing for election").count()).sum()
    }

    /// The leader's list of members, once there is a leader.
    pub async fn status(&self) -> Vec<Value> {
        let mut members = Vec::new();
        until(async || {
            let ran = self.shell.run("cluster status").await;
            (ran.code == 0).then(|| members = ran.json()).is_some()
        })
        .await;
        members
    }

    pub async fn leader(&self) -> u64 {
        self.status().await.iter().find(|member| member["role"] == "leader").unwrap()["id"]
            .as_u64()
            .unwrap()
    }

    pub async fn follower(&self) -> u64 {
        let leader = self.leader().await;
        self.ids().into_iter().find(|id| *id != leader).unwrap()
    }

    /// Waits until all members have their vote, and are close behind the leader.
    pub async fn settle(&self) {
        let is_well = |member: &Value| {
            (member["role"] == "leader" || member["role"] == "follower")
                && member["lag"].as_u64().is_some_and(|lag| lag < 20)
        };
        until(async || {
            self.status().await.iter().filter(|member| is_well(member)).count()
                == self.members.len()
        })
        .await;
    }

    /// Waits until a next fault would leave a majority.
    pub async fn recover(&self) {
        let has_vote = |member: &Value| member["role"] == "leader" || member["role"] == "follower";
        until(async || self.status().await.iter().all(has_vote)).await;
    }

    /// Adds a member, which is not started. A change of leader can get in the way of each try.
    pub async fn add(&mut self) -> u64 {
        let member = place(&self.cuts).await;
        let address = member.relay.address;
        until(async || {
            let is_added =
                self.shell.run(&format!("cluster add new --member {address}")).await.code == 0;
            if !is_added {
                self.shell.run(&format!("cluster remove {address}")).await;
            }
            is_added
        })
        .await;
        let id = self
            .status()
            .await
            .iter()
            .find(|member| member["address"] == address.to_string())
            .unwrap()["id"]
            .as_u64()
            .unwrap();
        std::fs::rename(self.shell.path().join("new"), self.folder(id)).unwrap();
        self.members.insert(id, member);
        id
    }

    /// Its process is left running, and goes with the result.
    pub async fn remove(&mut self, id: u64) -> Member {
        until(async || {
            self.shell.run(&format!("cluster remove {id}")).await;
            self.status().await.iter().all(|member| member["id"] != id)
        })
        .await;
        let member = self.members.remove(&id).unwrap();
        self.shell.url = redirect(&self.url, addresses_of(&self.members));
        member
    }

    /// It outwaits any fault that a test makes, so no call's outcome may be unknown.
    pub async fn connect(&self) -> Space {
        let patient = Space::builder().connect_timeout(ms(30_000)).retry_window(ms(120_000));
        patient.connect(&self.shell.url).await.unwrap()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for id in self.ids() {
            let log = self.log(id);
            if std::thread::panicking() {
                let lines: Vec<_> = log.lines().collect();
                let panic = lines.iter().position(|line| line.contains("panicked"));
                let shown =
                    lines.iter().skip(panic.unwrap_or(lines.len().saturating_sub(25))).take(25);
                println!("member {id}:\n{}", shown.copied().collect::<Vec<_>>().join("\n"));
            } else {
                assert!(!log.contains("panicked"), "{log}");
            }
        }
    }
}
