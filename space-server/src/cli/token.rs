//! `space token`.

use std::time::Duration;

use space_client::Error;
use space_core::wire::{Access, Op};

use super::connection::Connection;
use super::output::{Output, confirm, note, say};
use super::stop::Outcome;
use crate::journal::files::new_token;

/// Replaces a token.
#[derive(clap::Subcommand)]
pub enum Action {
    /// Makes a new token, and prints the URL that holds it. The server rewrites its URL files.
    Rotate {
        /// Replace the read-only token, not the full one
        #[arg(long)]
        read_only: bool,
        /// Let the old token work this much longer, as in 1h, so that programs can change over
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        grace: Option<Duration>,
        /// Without --grace, do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

pub async fn run(
    Action::Rotate { read_only, grace, yes }: Action,
    connection: &Connection,
    output: &Output,
) -> Outcome {
    confirm(
        "Cut off every program that uses the old token, with no --grace?",
        yes || grace.is_some(),
    )?;
    let (token, access) = (new_token(), if read_only { Access::ReadOnly } else { Access::Full });
    let url = connection.url.with_token(&token.0);
    match connection
        .space
        .__call(Op::Rotate { access, token, grace: grace.unwrap_or_default().into() })
        .await
    {
        Ok(_) => {
            let said = if output.wants_json {
                say(serde_json::json!({ "url": url.as_ref() }))
            } else {
                say(&url)
            };
            said.inspect_err(|_| note(format_args!("the new URL is {url}")))
        }
        Err(error @ Error::OutcomeUnknown) => {
            note(format_args!("if the token has been replaced, the new URL is {url}"));
            Err(error.into())
        }
        Err(error) => Err(error.into()),
    }
}
