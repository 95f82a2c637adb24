//! The `space` command.

mod peer_files;
mod repair;
mod serve;
mod txns;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Failure = Box<dyn std::error::Error>;

/// JavaSpaces for Rust: a shared space of typed entries.
#[derive(Parser)]
#[command(name = "space", version)]
enum Command {
    Serve(Box<serve::Options>),
    Txns(txns::Options),
    Check(repair::Check),
    Salvage(repair::Salvage),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let command = Command::parse();
    let filter =
        EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal());
    logs.with_target(false).log_internal_errors(false).init();
    let outcome = match command {
        Command::Serve(options) => serve::run(*options).await.map_err(Failure::from),
        Command::Txns(options) => txns::run(options).await,
        Command::Check(options) => repair::check(&options).map_err(Failure::from),
        Command::Salvage(options) => repair::salvage(&options).map_err(Failure::from),
    };
    outcome.map_or_else(
        |error| {
            // With standard error closed too, the exit code is all that is left to say.
            let _ = writeln!(io::stderr(), "error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn say(line: impl std::fmt::Display) {
    // The work is done whether or not anyone reads about it.
    let _ = writeln!(io::stdout(), "{line}");
}
