//! The processes of a partitioned space.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use rustix::process::Signal;
use tokio::process::Child;

use crate::processes::signal;
use crate::support::*;
use crate::terminal::{Ran, Shell};

pub struct Servers {
    pub shell: Shell,
    /// Where their folders are.
    pub dir: String,
    children: Vec<Option<Child>>,
}

/// Flags for so many partitions, each with so many members, at addresses that no other test has.
pub fn addresses(partitions: usize, members: usize) -> String {
    static NEXT: AtomicU16 = AtomicU16::new(1);
    let address = |_| {
        let [high, low] = NEXT.fetch_add(1, Relaxed).to_be_bytes();
        format!("127.{}.{high}.{low}:7420", 2 + std::process::id() % 250)
    };
    (0..partitions)
        .map(|_| {
            format!(" --partition {}", (0..members).map(address).collect::<Vec<_>>().join(","))
        })
        .collect()
}

impl Servers {
    pub async fn start(partitions: usize, members: usize) -> Self {
        let mut servers = Self { shell: Shell::new(""), dir: String::new(), children: Vec::new() };
        servers.init("p", partitions, members, "").await;
        servers
    }

    pub fn stopped(shell: Shell) -> Self {
        Self { shell, dir: String::new(), children: Vec::new() }
    }

    /// Makes a space, and runs it in place of the last.
    pub async fn init(
        &mut self,
        dir: &str,
        partitions: usize,
        members: usize,
        more_words: &str,
    ) -> Ran {
        let ran = self
            .shell
            .run(&format!("partition init {dir}{}{more_words}", addresses(partitions, members)))
            .await;
        ran.ok();
        self.shell.url = std::fs::read_to_string(self.shell.path().join(dir).join("url")).unwrap();
        (self.dir, self.children) =
            (dir.to_owned(), (0..partitions * members).map(|_| None).collect());
        (0..self.children.len()).for_each(|server| self.revive(server));
        until(async || self.shell.run("partition status").await.code == 0).await;
        ran
    }

    pub fn revive(&mut self, server: usize) {
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(self.shell.path().join(format!("{server}.log")));
        let mut command = self.shell.command(&format!("serve --data {}/{}", self.dir, server + 1));
        self.children[server] = Some(command.stderr(log.unwrap()).spawn().unwrap());
    }

    pub fn signal(&self, server: usize, which: Signal) {
        signal(self.children[server].as_ref().unwrap(), which);
    }

    pub async fn kill(&mut self, server: usize) {
        let mut child = self.children[server].take().unwrap();
        assert_eq!(child.try_wait().unwrap(), None, "server {server} has ended by itself");
        child.kill().await.unwrap();
    }

    pub async fn stop_all(&mut self) {
        (0..self.children.len()).for_each(|server| self.signal(server, Signal::TERM));
        for mut child in self.children.drain(..).flatten() {
            assert!(child.wait().await.unwrap().success());
        }
    }

    pub async fn connect(&self, retry_window: Duration) -> Space {
        Space::builder()
            .connect_timeout(retry_window)
            .retry_window(retry_window)
            .connect(&self.shell.url)
            .await
            .unwrap()
    }
}
