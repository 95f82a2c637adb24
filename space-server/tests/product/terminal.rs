//! Runs the `space` command as a user would, in a pipe or at a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::processes::{SPACE, command_of};
use crate::support::*;

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    /// Its lines of JSON. It must have succeeded.
    #[track_caller]
    pub fn json(&self) -> Vec<Value> {
        self.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn ok(&self) -> &str {
        assert_eq!(self.code, 0, "{self:?}");
        self.out.trim_end()
    }

    #[track_caller]
    pub fn fails(&self, words: &[&str]) {
        assert_eq!(self.code, 1, "{self:?}");
        assert_says(&self.err, words);
    }
}

pub async fn finish(command: &mut Command, input: &[u8]) -> Ran {
    let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    // A command that fails early reads no further.
    let feed = async move { drop(stdin.write_all(input).await) };
    let ((), output) = tokio::join!(feed, child.wait_with_output());
    let (output, text) = (output.unwrap(), |bytes| String::from_utf8(bytes).unwrap());
    Ran { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
}

/// A folder to work in, with `SPACE_URL` set.
pub struct Shell {
    pub folder: tempfile::TempDir,
    pub url: String,
    pub program: PathBuf,
}

impl Shell {
    pub fn new(url: impl ToString) -> Self {
        Self { folder: tempfile::tempdir().unwrap(), url: url.to_string(), program: SPACE.into() }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// The words are split at spaces.
    pub fn command(&self, words: &str) -> Command {
        let mut command =
            command_of(&self.program, &words.split(' ').collect::<Vec<_>>(), self.path());
        command.env("SPACE_URL", &self.url);
        command
    }

    pub async fn run(&self, words: &str) -> Ran {
        self.feed(words, "").await
    }

    pub async fn feed(&self, words: &str, input: impl AsRef<[u8]>) -> Ran {
        finish(&mut self.command(words), input.as_ref()).await
    }

    /// All that appears on a terminal at which `typed` is typed.
    pub async fn at_terminal(&self, words: &str, typed: &str) -> String {
        let mut master = File::from(
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap(),
        );
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let name = ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
        let slave = || File::options().read(true).write(true).open(&name).unwrap();
        let mut child =
            self.command(words).stdin(slave()).stdout(slave()).stderr(slave()).spawn().unwrap();
        master.write_all(typed.as_bytes()).unwrap();
        let screen = tokio::task::spawn_blocking(move || {
            let mut screen = Vec::new();
            // It ends with an error when the other end is closed.
            let _ = master.read_to_end(&mut screen);
            String::from_utf8(screen).unwrap()
        });
        child.wait().await.unwrap();
        screen.await.unwrap()
    }
}
