//! Parses the command line, and runs the command that it names.

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::sync::atomic::Ordering;

use clap::{CommandFactory, FromArgMatches, Parser};
use tracing_subscriber::EnvFilter;

use super::backup;
use super::cluster;
use super::connection::{self, Connection, ServerLocation};
use super::dead;
use super::entries;
use super::environment;
use super::export;
use super::import;
use super::leases;
use super::listing;
use super::output::{self, Output, note};
use super::partition;
use super::repair;
use super::reports;
use super::serve;
use super::settings;
use super::stop::{Outcome, Stop};
use super::token;
use super::txns;
use super::write;

/// JavaSpaces for Rust: a shared space of typed entries.
///
/// Output is a table on a terminal, and JSON Lines anywhere else. The exit code is 0 for success,
/// 1 for a failure, 2 for wrong usage, 3 if there is no match, and 4 if `write --unless` finds one.
#[derive(Parser)]
#[command(name = "space", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    location: ServerLocation,
    /// Print JSON Lines on a terminal too
    #[arg(long, global = true, help_heading = "Client options")]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    Serve(Box<settings::Settings>),
    #[command(flatten)]
    Client(ClientCommand),
    #[command(subcommand)]
    Cluster(cluster::Action),
    #[command(subcommand)]
    Partition(partition::Action),
    Check(repair::Check),
    Salvage(repair::Salvage),
    /// Prints a script that completes these commands in a shell.
    Completions {
        shell: clap_complete::Shell,
    },
}

#[derive(clap::Subcommand)]
enum ClientCommand {
    Write(write::Write),
    /// Shows the earliest match, waiting for one if need be.
    Read(entries::Read),
    /// Removes and shows the earliest match, waiting for one if need be.
    ///
    /// The entry stays in the space unless it has been printed.
    Take(entries::Lookup),
    /// Shows each match that is written from now on.
    Watch(entries::Watch),
    Ls(listing::Ls),
    /// Counts the matches that a read could see.
    Count(entries::Count),
    Purge(entries::Purge),
    Types(reports::Types),
    /// Shows the space's size, totals and latency.
    Stats,
    /// Lists the calls that wait, and what for.
    Waits,
    Txns(txns::Options),
    Dead(dead::Options),
    Import(import::Options),
    Export(export::Options),
    Backup(backup::Options),
    #[command(subcommand)]
    Token(token::Action),
    #[command(subcommand)]
    Lease(leases::Action),
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    // Container tools set variables to nothing where they mean to leave them out.
    let unless_empty = |flag: clap::Arg| {
        let is_empty =
            flag.get_env().and_then(std::env::var_os).is_some_and(|value| value.is_empty());
        if is_empty { flag.env(None) } else { flag }
    };
    let command = Cli::command()
        .mut_args(unless_empty)
        .mut_subcommands(|command| command.mut_args(unless_empty));
    let cli = Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit());
    // The session says why the outcome of a call is unknown.
    let default = if let Command::Serve(_) = cli.command {
        "info"
    } else {
        "error,space_client::session=warn"
    };
    // openraft reports each lost packet as an error. Its logs can still be asked for by name.
    let filter = EnvFilter::new(format!(
        "openraft=off,{}",
        environment::variable("RUST_LOG").as_deref().unwrap_or(default)
    ));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal());
    logs.with_target(false).log_internal_errors(false).init();

    // This thread may block on a pipe or a prompt, while the worker keeps the connection and its leases.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    match runtime.map_err(Stop::from).and_then(|runtime| runtime.block_on(run(cli))) {
        Ok(()) | Err(Stop::PipeClosed) => ExitCode::SUCCESS,
        Err(Stop::NoMatch) => ExitCode::from(3),
        Err(Stop::HasMatch) => ExitCode::from(4),
        Err(_) if connection::INTERRUPTED.load(Ordering::SeqCst) => {
            ExitCode::from(connection::INTERRUPTED_CODE)
        }
        Err(Stop::Failed(cause)) => {
            note(format_args!("error: {cause}"));
            ExitCode::FAILURE
        }
    }
}

async fn run(Cli { command, mut location, json }: Cli) -> Outcome {
    location.resolve_paths();
    let output = &Output::new(json);
    match command {
        Command::Serve(_) if location.url.is_some() => {
            Err("a server makes its own URL; see --listen, --host and --url-file".into())
        }
        Command::Serve(settings) => serve::run(settings.complete(location.url_file)?).await,
        Command::Cluster(action) => cluster::run(action, &location, output).await,
        Command::Partition(action) => partition::run(action, &location, output).await,
        Command::Check(options) => repair::check(&options),
        Command::Salvage(options) => repair::salvage(&options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "space", &mut script);
            output::write_raw(&script)
        }
        Command::Client(command) => {
            let connection = Connection::open(&location).await?;
            let outcome = run_client(command, &connection, output).await;
            connection.space.close().await;
            outcome
        }
    }
}

async fn run_client(command: ClientCommand, connection: &Connection, output: &Output) -> Outcome {
    match command {
        ClientCommand::Write(options) => write::write(options, connection, output).await,
        ClientCommand::Read(options) => entries::read(options, connection, output).await,
        ClientCommand::Take(options) => entries::take(options, connection, output).await,
        ClientCommand::Watch(options) => entries::watch(options, connection, output).await,
        ClientCommand::Ls(options) => listing::ls(options, connection, output).await,
        ClientCommand::Count(options) => entries::count(options, connection).await,
        ClientCommand::Purge(options) => entries::purge(options, connection, output).await,
        ClientCommand::Types(options) => reports::types(options, connection, output).await,
        ClientCommand::Stats => reports::stats(connection, output).await,
        ClientCommand::Waits => reports::waits(connection, output).await,
        ClientCommand::Txns(options) => txns::run(options, connection, output).await,
        ClientCommand::Dead(options) => dead::run(options, connection, output).await,
        ClientCommand::Import(options) => import::run(options, connection, output).await,
        ClientCommand::Export(options) => export::run(options, connection).await,
        ClientCommand::Backup(options) => backup::run(options, connection, output).await,
        ClientCommand::Lease(action) => leases::run(action, connection, output).await,
        ClientCommand::Token(action) => token::run(action, connection, output).await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_and_flags_do_not_clash() {
        Cli::command().debug_assert();
    }
}
