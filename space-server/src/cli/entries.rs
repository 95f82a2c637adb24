//! `space write`, `read`, `take`, `watch`, `count` and `purge`.

use std::path::Path;
use std::time::Duration;

use space_client::{Error, RawEntry};
use space_core::wire::{EntryState, Op, Span};

use super::connection::Connection;
use super::import;
use super::json_file::JsonFile;
use super::listing::{show_entry, summary};
use super::output::{Output, confirm, joined, note, progress, say};
use super::records;
use super::selection::{Selection, with_way_out};
use super::stop::{Outcome, Stop};

/// Writes an entry, with the tags and the kinds of values that its type is known to have.
#[derive(clap::Args)]
pub struct Write {
    #[arg(value_name = "TYPE")]
    name: String,
    /// Its fields as an object, or - to read that from standard input
    #[arg(id = "fields", value_name = "JSON")]
    fields: String,
    /// Remove it after this long, as in 90s
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    lease: Option<Duration>,
    /// Keep it out of sight for this long
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    delay: Option<Duration>,
    /// Give it this trait's tag as well; may be repeated
    #[arg(long, value_name = "TRAIT")]
    tag: Vec<String>,
    /// Take names and values as they are, whatever the space has seen
    #[arg(long)]
    exact: bool,
}

pub async fn write(options: Write, connection: &Connection, output: &Output) -> Outcome {
    let input = if options.fields == "-" {
        import::open(Path::new("-"))?.0
    } else {
        Box::new(std::io::Cursor::new(options.fields))
    };
    let mut file = JsonFile::new(input, connection.space.__entry_bytes());
    let mut next = || file.next().map_err(|cause| format!("the entry's JSON, {cause}"));
    let (Some((_, fields)), None) = (next()?, next()?) else {
        return Err(r#"give one JSON object, as in '{"id": 7}'; `space import` takes many"#.into());
    };
    let schema = connection.schema(options.exact).await?;
    let entry = schema
        .check_type_name(&options.name)
        .and_then(|()| schema.entry(&options.name, &fields, &options.tag, &[]));
    let entry = entry.map_err(|cause| with_way_out(&cause))?;
    let write = connection.space.write(&entry).lease(options.lease.unwrap_or(Duration::MAX));
    write.delay(options.delay.unwrap_or_default()).await?;

    let known = schema.of_type(&options.name).into_iter().flat_map(|known| &known.fields);
    let absent = joined(
        known
            .filter(|field| entry.shape().position(&field.name).is_none())
            .map(|field| &field.name),
    );
    if !absent.is_empty() {
        note(format_args!("note: it lacks fields that a program may need: {absent}"));
    }
    show_entry(entry, output)
}

#[derive(clap::Args)]
#[command(mut_arg("name", |name| name.default_value(None).required(true)))]
pub struct Lookup {
    #[command(flatten)]
    selection: Selection,
    /// Give up after this long, as in 5s or 0s, with exit code 3
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

fn found(entry: Option<RawEntry>, output: &Output) -> Outcome {
    if entry.is_none() && output.is_table {
        note("no match");
    }
    show_entry(entry.ok_or(Stop::NoMatch)?, output)
}

pub async fn read(options: Lookup, connection: &Connection, output: &Output) -> Outcome {
    let read = connection.space.read(options.selection.template(connection).await?);
    found(read.timeout(options.timeout.unwrap_or(Duration::MAX)).await?, output)
}

pub async fn take(options: Lookup, connection: &Connection, output: &Output) -> Outcome {
    let (template, started) =
        (options.selection.template(connection).await?, std::time::Instant::now());
    loop {
        let transaction = connection.space.begin().await?;
        let left = options
            .timeout
            .map_or(Duration::MAX, |timeout| timeout.saturating_sub(started.elapsed()));
        match transaction.take(&template).timeout(left).await {
            // A restart of the server has ended the transaction, and need not end the wait.
            Err(Error::Transaction(_)) => continue,
            taken => found(taken?, output)?,
        }
        return transaction.commit().await.map_err(|error| {
            format!("the entry was printed, but may still be in the space: {error}").into()
        });
    }
}

pub async fn watch(selection: Selection, connection: &Connection, output: &Output) -> Outcome {
    let mut events = connection.space.notify(selection.template(connection).await?).await?;
    note("watching; Ctrl-C stops");
    while let Some(event) = events.next().await {
        match event {
            Ok(event) if output.is_table => {
                say(format_args!("{}  {}", event.entry.type_name(), summary(&event.entry)))?
            }
            Ok(event) => say(records::of_saved(&records::permanent(event.entry)))?,
            Err(missed @ Error::Missed) => note(format_args!("warning: {missed}")),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

pub async fn count(selection: Selection, connection: &Connection) -> Outcome {
    say(connection.space.count(selection.template(connection).await?).await?)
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
            space.__call(Op::Renew { leases, duration: Span::ZERO }).await?;
        }
        if newer > 0 {
            break;
        }
    }
    drop(bar);
    if held > 0 {
        note(format_args!("note: transactions hold {held} more; `space txns` shows them"));
    }
    output.tally("removed", removed)
}
