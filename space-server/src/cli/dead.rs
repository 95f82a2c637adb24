//! `space dead`.

use std::time::Duration;

use space_client::{DeadLetter, Entry, RawTemplate, Space, Template};
use space_core::wire::{Op, Reply, Row};

use super::connection::Connection;
use super::listing::{ROWS_ON_A_TERMINAL, summary};
use super::output::{Output, note, progress, say, span, table};
use super::records;
use super::stop::{Outcome, Stop};
use crate::json::{cut, json_string};

/// Lists the jobs that workers have given up on, or puts them back.
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Options {
    #[command(flatten)]
    letters: Letters,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Lists dead letters, oldest first.
    #[command(alias = "ls")]
    List(Letters),
    /// Swaps dead letters for their jobs, which go last in line with no attempts.
    PutBack(Letters),
}

#[derive(clap::Args)]
struct Letters {
    /// Only jobs of this type
    #[arg(value_name = "TYPE")]
    name: Option<String>,
    /// Only jobs with these fields, as in id=7
    #[arg(value_name = "FIELD=VALUE")]
    filters: Vec<String>,
    /// No more than this many [default: 50 in a table, and all otherwise]
    #[arg(long, short = 'n', value_name = "COUNT")]
    limit: Option<usize>,
}

pub async fn run(options: Options, connection: &Connection, output: &Output) -> Outcome {
    match options.action.unwrap_or(Action::List(options.letters)) {
        Action::List(letters) => list(letters, connection, output).await,
        Action::PutBack(letters) => put_back(&letters, connection, output).await,
    }
}

/// Goes through a view, since a job that fails again comes back as a new letter.
async fn for_each(
    letters: &Letters,
    connection: &Connection,
    mut visit: impl AsyncFnMut(&Space, Row, DeadLetter) -> Outcome,
) -> Outcome {
    let jobs = connection
        .schema(false)
        .await?
        .template(letters.name.as_deref().unwrap_or("*"), &letters.filters)?;
    let (view, mut left) = (connection.views(false).await?, letters.limit.unwrap_or(usize::MAX));
    let mut scan =
        connection.scan(&RawTemplate::of_type(DeadLetter::NAME), Some(&view), usize::MAX)?;
    while left > 0
        && let Some(rows) = scan.next().await?
    {
        for row in rows {
            match DeadLetter::from_raw(&row.saved.entry) {
                Ok(letter) if left > 0 && jobs.matches(&letter.entry) => {
                    left -= 1;
                    visit(scan.part(), row, letter).await?;
                }
                Ok(_) => {}
                Err(error) => {
                    note(format_args!("warning: passing over entry {}: {error}", row.id.serial.0))
                }
            }
        }
    }
    Ok(())
}

async fn list(mut letters: Letters, connection: &Connection, output: &Output) -> Outcome {
    letters.limit = letters.limit.or(output.is_table.then_some(ROWS_ON_A_TERMINAL));
    let mut rows = Vec::new();
    for_each(&letters, connection, async |_, row, DeadLetter { type_name, attempts, error, entry, .. }| {
        let age = Duration::from(row.age).as_secs();
        if output.is_table {
            rows.push([type_name, span(age as f64), attempts.to_string(), cut(error, 200), cut(summary(&entry), 200)]);
            return Ok(());
        }
        let (type_name, error, job) = (json_string(&type_name), json_string(&error), records::of_saved(&records::permanent(entry)));
        say(format_args!(r#"{{"type":{type_name},"attempts":{attempts},"error":{error},"age_seconds":{age},"job":{job}}}"#))
    })
    .await?;
    match (output.is_table, rows.is_empty()) {
        (false, _) => Ok(()),
        (true, true) => say("none"),
        (true, false) => table(&["TYPE", "AGE", "ATTEMPTS", "ERROR", "JOB"], rows.into_iter()),
    }
}

async fn put_back(letters: &Letters, connection: &Connection, output: &Output) -> Outcome {
    let (bar, mut count) = (progress("putting back", None), 0);
    for_each(letters, connection, async |part, row, letter| {
        let swap = Op::Swap { old: row.id, entry: letter.entry };
        count += u64::from(matches!(part.__call(swap).await?, Reply::Written(_)));
        bar.set_message(format!("({count} jobs)"));
        Ok(())
    })
    .await?;
    drop(bar);
    output.tally("put_back", count)?;
    if count == 0 { Err(Stop::NoMatch) } else { Ok(()) }
}
