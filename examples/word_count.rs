//! Prints the ten most frequent words in some files, counted by workers that share a space.
//!
//!     cargo run -p space-examples --example word_count -- FILE...

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use encoding_rs::{Encoding, UTF_8};
use space_client::prelude::*;
use space_server::Server;
use tokio::task::JoinSet;

const WORKERS: usize = 4;
const PIECE_BYTES: usize = 64 << 10;

type Failure = Box<dyn std::error::Error>;

#[derive(Entry)]
struct Piece {
    #[entry(payload)]
    text: String,
}

#[derive(Entry)]
struct Tally {
    #[entry(payload)]
    counts: HashMap<String, u64>,
}

/// Turns pieces into tallies until something fails.
async fn worker(space: Space) -> Result<(), Error> {
    loop {
        let piece = space.take(Piece::template()).await?;
        let mut counts = HashMap::new();
        for word in piece.text.split(is_separator).filter(|word| !word.is_empty()) {
            *counts.entry(word.to_lowercase()).or_default() += 1;
        }
        space.write(&Tally { counts }).await?;
    }
}

/// Hands out the texts in pieces, and adds up a tally for each.
async fn master(space: &Space, texts: &[String]) -> Result<HashMap<String, u64>, Error> {
    let mut pieces = 0;
    for mut rest in texts.iter().map(String::as_str) {
        while !rest.is_empty() {
            // A piece ends between words.
            let least = rest.ceil_char_boundary(PIECE_BYTES);
            let end = rest[least..].find(is_separator).map_or(rest.len(), |more| least + more);
            space.write(&Piece { text: rest[..end].to_owned() }).await?;
            (rest, pieces) = (&rest[end..], pieces + 1);
        }
    }
    let mut totals = HashMap::new();
    for _ in 0..pieces {
        for (word, count) in space.take(Tally::template()).await?.counts {
            *totals.entry(word).or_default() += count;
        }
    }
    Ok(totals)
}

async fn run(files: Vec<PathBuf>) -> Result<(), Failure> {
    let read = |file: &PathBuf| read_text(file).map_err(|cause| format!("{file:?}: {cause}"));
    let mut texts = files.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    if files.is_empty() {
        texts.push(include_str!("../README.md").to_owned());
    }

    let server = Server::builder().start().await?;
    let mut workers = JoinSet::new();
    for _ in 0..WORKERS {
        workers.spawn(worker(Space::connect(server.url()).await?));
    }
    let space = Space::connect(server.url()).await?;
    let totals = tokio::select! {
        totals = master(&space, &texts) => totals?,
        Some(Ok(Err(error))) = workers.join_next() => return Err(error.into()),
    };

    let mut ranking: Vec<_> = totals.into_iter().map(|(word, n)| (Reverse(n), word)).collect();
    ranking.sort_unstable();
    for (Reverse(count), word) in ranking.iter().take(10) {
        writeln!(std::io::stdout(), "{count} {word}")?;
    }
    Ok(())
}

fn is_separator(c: char) -> bool {
    !c.is_alphanumeric()
}

/// Reads UTF-8, or UTF-16 with a byte-order mark. Other encodings could only be guessed.
fn read_text(file: &Path) -> Result<String, Failure> {
    let bytes = std::fs::read(file)?;
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0));
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) if !text.contains('\0') => Ok(text.into_owned()),
        _ => Err(format!("not {} text; save it as UTF-8", encoding.name()).into()),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = run(std::env::args_os().skip(1).map(PathBuf::from).collect()).await;
    outcome.inspect_err(|error| eprintln!("error: {error}")).map_or(1, |()| 0).into()
}
