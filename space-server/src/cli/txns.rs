//! `space txns`.

use std::time::Duration;

use space_client::{Space, Verdict};

use crate::{Failure, say};

/// Lists the transactions in doubt at a running server, or forces the outcome of one.
#[derive(clap::Args)]
pub struct Options {
    /// The server's URL
    #[arg(long, env = "SPACE_URL", hide_env_values = true, global = true)]
    url: Option<String>,

    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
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
        #[arg(long)]
        yes: bool,
    },
}

const WARNING: &str = "if the other side has decided otherwise, the transaction ends up half done, and entries are lost or doubled";

pub async fn run(options: Options) -> Result<(), Failure> {
    let space =
        Space::connect(options.url.ok_or("give the server's URL with --url or SPACE_URL")?).await?;
    let outcome = act(&space, options.action).await;
    space.close().await;
    outcome
}

async fn act(space: &Space, action: Option<Action>) -> Result<(), Failure> {
    let doubts = space.in_doubt().await?;
    let Some(Action::Force { id, outcome, yes }) = action else {
        for doubt in &doubts {
            let age = humantime::format_duration(Duration::from_secs(doubt.age.as_secs()));
            say(format_args!(
                "{}  manager {}  for {age}  {}",
                doubt.id,
                doubt.id.manager(),
                doubt.doubt
            ));
        }
        match doubts.len() {
            0 => say("no transaction is in doubt"),
            space_client::__private::MAX_BATCH => say("these are the oldest; there may be more"),
            _ => {}
        }
        return Ok(());
    };
    let doubt = doubts.iter().find(|doubt| doubt.id.to_string() == id);
    let doubt = doubt.ok_or_else(|| {
        format!("{id:?} is not in doubt at this server; `space txns` lists those that are")
    })?;
    if !yes {
        return Err(format!("{WARNING}; add --yes to go ahead").into());
    }
    space
        .force(&doubt.id, if outcome == "commit" { Verdict::Commit } else { Verdict::Abort })
        .await?;
    say(format_args!("forced {id} to {outcome}; {WARNING}"));
    Ok(())
}
