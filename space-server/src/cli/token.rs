//! `space token`.

use std::time::Duration;

use space_client::{Error, SpaceUrl};
use space_core::wire::{Access, Op, Topic};

use super::connection::Connection;
use super::output::{Output, confirm, note, say};
use super::stop::Outcome;
use crate::engine::reports::Overview;
use crate::journal::files::new_token;
use crate::server::tokens::{self, NamedToken};

/// Creates, lists and revokes named tokens, or replaces one of the server's own two.
#[derive(clap::Subcommand)]
pub enum Action {
    /// Makes a token that allows only some verbs on some types, and prints its URL, this once.
    Create {
        /// What it is listed and revoked as
        name: String,
        /// A right, as in take:Job or 'read,write:mail.*'. Taking includes reading
        #[arg(long, required = true, num_args = 1.., value_name = "VERBS:PATTERN")]
        allow: Vec<String>,
    },
    /// Lists the named tokens.
    #[command(alias = "ls")]
    List,
    /// Ends a named token at once.
    Revoke {
        name: String,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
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

pub async fn run(action: Action, connection: &Connection, output: &Output) -> Outcome {
    let Connection { space, url, .. } = connection;
    match action {
        Action::Create { name, allow } => match tokens::create(space, url, &name, allow).await {
            Err(error @ Error::OutcomeUnknown) => {
                note(format_args!(
                    "if `space token list` shows {name}, revoke it and create it again"
                ));
                Err(error.into())
            }
            created => show(&created?, output),
        },
        Action::List => list(connection, output).await,
        Action::Revoke { name, yes } => {
            let missing = || {
                format!("there is no token {name:?}; `space token list` shows those that there are")
                    .into()
            };
            // A partition that is down must not keep the others from revoking it.
            if connection.parts.len() == 1
                && !tokens::list(space).await?.iter().any(|token| token.name == name)
            {
                return Err(missing());
            }
            confirm(format_args!("Cut off every program that uses the token {name}?"), yes)?;
            if !tokens::revoke(space, &name).await? {
                return Err(missing());
            }
            note(format_args!("revoked {name}"));
            Ok(())
        }
        Action::Rotate { read_only, grace, yes } => {
            rotate(read_only, grace, yes, connection, output).await
        }
    }
}

fn show(url: &SpaceUrl, output: &Output) -> Outcome {
    let said =
        if output.wants_json { say(serde_json::json!({ "url": url.as_ref() })) } else { say(url) };
    said.inspect_err(|_| note(format_args!("the new URL is {url}")))
}

async fn list(connection: &Connection, output: &Output) -> Outcome {
    #[derive(serde::Serialize)]
    struct Listed {
        name: String,
        allow: Vec<String>,
        created: String,
    }

    let listed = |NamedToken { name, allow, created }| Listed {
        name,
        allow,
        created: humantime::format_rfc3339_seconds(created).to_string(),
    };
    let all: Vec<_> = tokens::list(&connection.space).await?.into_iter().map(listed).collect();
    output.list(&all, ["NAME", "ALLOW", "CREATED"], |token| {
        [token.name.clone(), token.allow.join(" "), token.created.clone()]
    })
}

async fn rotate(
    read_only: bool,
    grace: Option<Duration>,
    yes: bool,
    connection: &Connection,
    output: &Output,
) -> Outcome {
    confirm(
        "Cut off every program that uses the old token, with no --grace?",
        yes || grace.is_some(),
    )?;
    let (token, access) = (new_token(), if read_only { Access::ReadOnly } else { Access::Full });
    let url = connection.url.with_token(&token.0);
    // A partition that is down would keep the old token.
    if connection.parts.len() > 1 {
        connection.report::<Overview>(Topic::Overview).await?;
    }
    let rotate = Op::Rotate { access, token, grace: grace.unwrap_or_default().into() };
    let results = tokens::call_everywhere(&connection.space, rotate).await?;
    let is_done_anywhere = results.iter().any(Result::is_ok);
    match results.into_iter().collect::<Result<Vec<_>, _>>() {
        Ok(_) => show(&url, output),
        Err(error) if is_done_anywhere => {
            note(format_args!(
                "the token has been replaced in only some partitions; their URL is {url}"
            ));
            Err(error.into())
        }
        Err(error @ Error::OutcomeUnknown) => {
            note(format_args!("if the token has been replaced, the new URL is {url}"));
            Err(error.into())
        }
        Err(error) => Err(error.into()),
    }
}
