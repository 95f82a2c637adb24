//! Runs servers with `preload.c`, so that a test can step their clock and ail their disk.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use tokio::process::Child;

use crate::support::*;
use crate::terminal::Shell;

pub static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (built, library) =
        (folder.join(format!("preload-{}", std::process::id())), folder.join("preload.so"));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/product/preload.c");
    let status = std::process::Command::new("cc")
        .args(["-shared", "-fPIC", source, "-o"])
        .arg(&built)
        .status();
    assert!(status.unwrap().success());
    // Another run of the tests may be using the last one.
    std::fs::rename(built, &library).unwrap();
    library
});

/// For all processes with the library that run in this folder.
pub fn step_clock(folder: &Path, seconds: i64) {
    set(folder, "clock-step", seconds);
}

/// Writes one of the library's files, so that it is never seen empty.
pub fn set(folder: &Path, name: &str, value: impl ToString) {
    std::fs::write(folder.join("next-setting"), value.to_string()).unwrap();
    std::fs::rename(folder.join("next-setting"), folder.join(name)).unwrap();
}

/// A server with a data folder and the library. The shell's commands run without that.
pub struct Preloaded {
    pub shell: Shell,
    pub child: Child,
}

impl Preloaded {
    pub async fn start() -> Self {
        let mut shell = Shell::new("");
        let child = serve(&mut shell, &private_address().to_string()).await;
        Self { shell, child }
    }

    /// Kills it, and starts it again with its clock this far from the true time.
    pub async fn crash(&mut self, clock_step: i64) {
        self.child.kill().await.unwrap();
        step_clock(self.shell.path(), clock_step);
        let address = self.shell.url.parse::<SpaceUrl>().unwrap().address();
        self.child = serve(&mut self.shell, &address).await;
    }

    /// Of its current run.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.shell.path().join("log")).unwrap()
    }
}

async fn serve(shell: &mut Shell, address: &str) -> Child {
    let (url, log) =
        (shell.path().join("url"), std::fs::File::create(shell.path().join("log")).unwrap());
    let _ = std::fs::remove_file(&url);
    let mut command =
        shell.command(&format!("serve --data data --listen {address} --url-file url"));
    let child = command.env("LD_PRELOAD", &*LIBRARY).stderr(log).spawn().unwrap();
    until(async || url.exists()).await;
    shell.url = std::fs::read_to_string(url).unwrap();
    child
}
