//! `space read`, `take`, `watch`, `count` and `purge`.

use std::time::Duration;

use space_client::{Error, RawEntry, Removal, builders};
use space_core::wire::{EntryState, Op, Span};

use super::connection::Connection;
use super::listing::{show_entry, summary};
use super::output::{Output, confirm, note, progress, say};
use super::records;
use super::selection::{Selection, Selections};
use super::stop::{Outcome, Stop};

#[derive(clap::Args)]
#[command(mut_arg("name", |name| name.default_value(None).required(true)))]
pub struct Lookup {
    #[command(flatten)]
    selections: Selections,
    /// Give up after this long, as in 5s or 0s, with exit code 3
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Match delayed entries too, and wait for no new ones
    #[arg(long)]
    including_delayed: bool,
}

/// How a command sees what transactions hold.
#[derive(clap::Args)]
struct Isolation {
    /// See the last committed state, also of entries that a transaction has taken
    #[arg(long)]
    committed: bool,
    /// As --committed, but see uncommitted writes too
    #[arg(long, conflicts_with = "committed")]
    dirty: bool,
}

impl Isolation {
    fn apply<T>(&self, call: T, committed: fn(T) -> T, dirty: fn(T) -> T) -> T {
        match (self.committed, self.dirty) {
            (true, _) => committed(call),
            (_, true) => dirty(call),
            _ => call,
        }
    }
}

#[derive(clap::Args)]
pub struct Read {
    #[command(flatten)]
    lookup: Lookup,
    #[command(flatten)]
    isolation: Isolation,
}

fn found(entry: Option<RawEntry>, output: &Output) -> Outcome {
    if entry.is_none() && output.is_table {
        note("no match");
    }
    show_entry(entry.ok_or(Stop::NoMatch)?, output)
}

pub async fn read(
    Read { lookup, isolation }: Read,
    connection: &Connection,
    output: &Output,
) -> Outcome {
    let ((first, others), space) =
        (lookup.selections.templates(connection).await?, &connection.space);
    let read = match lookup.including_delayed {
        true => space.read_if_exists(first).including_delayed(),
        false => space.read(first).timeout(Duration::MAX),
    };
    let read = others
        .iter()
        .fold(read, builders::Read::or)
        .timeout(lookup.timeout.unwrap_or(Duration::MAX));
    found(isolation.apply(read, builders::Read::committed, builders::Read::dirty).await?, output)
}

pub async fn take(options: Lookup, connection: &Connection, output: &Output) -> Outcome {
    let ((first, others), started) =
        (options.selections.templates(connection).await?, std::time::Instant::now());
    loop {
        let transaction = connection.space.begin().await?;
        let left = options
            .timeout
            .map_or(Duration::MAX, |timeout| timeout.saturating_sub(started.elapsed()));
        let take = match options.including_delayed {
            true => transaction.take_if_exists(&first).including_delayed(),
            false => transaction.take(&first).timeout(left),
        };
        match others.iter().fold(take, builders::Take::or).timeout(left).await {
            // A restart of the server has ended the transaction, and need not end the wait.
            Err(Error::Transaction(_)) => continue,
            taken => found(taken?, output)?,
        }
        return transaction.commit().await.map_err(|error| {
            format!("the entry was printed, but may still be in the space: {error}").into()
        });
    }
}

#[derive(clap::Args)]
pub struct Watch {
    #[command(flatten)]
    selection: Selection,
    /// Show each match that goes for good instead, and how
    #[arg(long)]
    removals: bool,
}

pub async fn watch(
    Watch { selection, removals }: Watch,
    connection: &Connection,
    output: &Output,
) -> Outcome {
    let (template, space) = (selection.template(connection).await?, &connection.space);
    let mut events =
        if removals { space.removals(template).await? } else { space.notify(template).await? };
    note("watching; Ctrl-C stops");
    let name = |removal: Removal| format!("{removal:?}").to_lowercase();
    while let Some(event) = events.next().await {
        match event {
            Ok(event) if output.is_table => {
                let how = event.removal.map(|removal| name(removal) + "  ").unwrap_or_default();
                say(format_args!("{how}{}  {}", event.entry.type_name(), summary(&event.entry)))?
            }
            Ok(event) => say(records::of_event(event.entry, event.removal.map(name)))?,
            Err(missed @ Error::Missed) => note(format_args!("warning: {missed}")),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct Count {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    isolation: Isolation,
    /// Count delayed entries too
    #[arg(long)]
    including_delayed: bool,
}

pub async fn count(options: Count, connection: &Connection) -> Outcome {
    let count = connection.space.count(options.selection.template(connection).await?);
    let count = if options.including_delayed { count.including_delayed() } else { count };
    say(options.isolation.apply(count, builders::Count::committed, builders::Count::dirty).await?)
}

/// Removes the matches, delayed ones too. Those that a transaction holds stay.
#[derive(clap::Args)]
#[command(mut_arg("name", |name| name.default_value(None).required(true)))]
pub struct Purge {
    #[command(flatten)]
    selection: Selection,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

pub async fn purge(
    Purge { selection, yes }: Purge,
    connection: &Connection,
    output: &Output,
) -> Outcome {
    let (template, space) = (selection.template(connection).await?, &connection.space);
    if !yes {
        let (count, address) = (space.count(&template).await?, connection.url.address());
        confirm(
            format_args!(
                "Remove all matches from the space at {address}? Apart from delayed ones, it now has {count}."
            ),
            false,
        )?;
    }
    let bar = progress("removing", None);
    bar.enable_steady_tick(Duration::from_millis(100));
    let started = std::time::Instant::now();
    let (mut removed, mut held) = (space.remove_all(&template).await?, 0);
    let mut rest = connection.scan(&template, None, usize::MAX)?;
    while let (elapsed, Some(mut rows)) = (started.elapsed(), rest.next().await?) {
        // What steady writers add meanwhile must not keep this going.
        let newer = rows.extract_if(.., |row| Duration::from(row.age) < elapsed).count();
        held += rows.iter().filter(|row| row.holder.is_some()).count();
        let leases: Vec<_> =
            rows.iter().filter(|row| row.state == EntryState::Delayed).map(|row| row.id).collect();
        if !leases.is_empty() {
            removed += leases.len() as u64;
            rest.part().__call(Op::Renew { leases, duration: Span::ZERO }).await?;
        }
        if newer > 0 {
            rest.skip_rest_of_part();
        }
    }
    drop(bar);
    if held > 0 {
        note(format_args!("note: transactions hold {held} more; `space txns` shows them"));
    }
    output.tally("removed", removed)
}
