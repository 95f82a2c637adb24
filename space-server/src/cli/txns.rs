//! `space txns`.

use space_client::{TransactionId, Verdict};
use space_core::wire::Topic;

use super::connection::Connection;
use super::output::{Output, confirm, joined, note, span};
use super::reports::{client_label, note_left_out};
use super::stop::Outcome;
use crate::engine::reports::{Oldest, TransactionReport};

/// Lists the open transactions as a tree, with their locks and waits, or ends one.
#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Asks a transaction's manager to abort it, which frees its locks. This is always safe.
    Abort {
        /// The transaction, as the list shows it
        id: String,
    },
    /// Ends a transaction in doubt without waiting for the other side.
    ///
    /// If the other side has decided otherwise, the transaction ends up half done, and entries are
    /// lost or doubled. Do this only when that side is gone for good.
    Force {
        /// The transaction, as the list shows it
        id: String,
        /// The outcome
        #[arg(value_parser = ["commit", "abort"])]
        outcome: String,
        /// Go ahead despite the risk
        #[arg(long, short)]
        yes: bool,
    },
}

const WARNING: &str = "If the other side has decided otherwise, the transaction ends up half done, and entries are lost or doubled.";

pub async fn run(options: Options, connection: &Connection, output: &Output) -> Outcome {
    match options.action {
        None => return list(connection, output).await,
        Some(Action::Abort { id }) => {
            connection.space.transaction(find(&id, connection).await?).abort().await?;
            note(format_args!("aborted {id}"));
        }
        Some(Action::Force { id, outcome, yes }) => {
            let transaction = find(&id, connection).await?;
            confirm(format_args!("{WARNING} Force it to {outcome}?"), yes)?;
            connection
                .space
                .force(
                    &transaction,
                    if outcome == "commit" { Verdict::Commit } else { Verdict::Abort },
                )
                .await?;
            note(format_args!("forced {id} to {outcome}"));
        }
    }
    Ok(())
}

async fn find(id: &str, connection: &Connection) -> Outcome<TransactionId> {
    let found: Option<_> = connection.report(Topic::Transaction(id.to_owned())).await?;
    Ok(found.ok_or_else(|| {
        format!("the space has no open transaction {id:?}; `space txns` lists those that it has")
    })?)
}

async fn list(connection: &Connection, output: &Output) -> Outcome {
    let tree: Oldest<TransactionReport> = connection.report(Topic::Transactions).await?;
    output.list(
        &tree.items,
        ["TRANSACTION", "AGE", "CLIENT", "STATE", "LOCKS", "WAITS FOR"],
        |open| {
            let branch = if open.depth == 0 {
                String::new()
            } else {
                format!("{}└ ", "· ".repeat(open.depth.min(16) - 1))
            };
            let locks = open
                .some_locks
                .iter()
                .map(|lock| format!("{} {} #{}", lock.lock, lock.type_name, lock.entry.0));
            let more = open
                .locks
                .checked_sub(open.some_locks.len())
                .filter(|more| *more > 0)
                .map(|more| format!("and {more} more"));
            let client = open
                .client
                .map(|client| client_label(client, open.client_name.as_deref()))
                .unwrap_or_default();
            [
                branch + &open.id,
                span(open.seconds),
                client,
                open.state.clone(),
                joined(locks.chain(more)),
                joined(&open.blocked_by),
            ]
        },
    )?;
    note_left_out(&tree);
    Ok(())
}
