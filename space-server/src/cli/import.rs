//! `space import`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use space_client::{Error, Space, Transaction};
use space_core::wire::{MessageFill, Op, Reply, Saved, Span};

use super::connection::{Connection, unexpected};
use super::output::{Output, note, progress};
use super::selection::with_way_out;
use super::stop::{Outcome, Stop};
use crate::import::{Import, Settings};

/// Writes the entries of a file of JSON Lines, JSON, CSV or TSV: all of them, or none.
#[derive(clap::Args)]
pub struct Options {
    /// The file, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    settings: Settings,
}

pub async fn run(options: Options, connection: &Connection, output: &Output) -> Outcome {
    let (file, transaction) = (options.file.clone(), connection.space.begin().await?);
    let (written, notes) =
        write_all(options, connection, &transaction).await.map_err(|stop| match stop {
            Stop::Failed(cause) => {
                format!("{}: {cause}; nothing was imported", file.display()).into()
            }
            other => other,
        })?;
    transaction.commit().await?;
    notes.into_iter().for_each(note);
    output.tally("imported", written)
}

/// Gives how many entries were written, and what else the user should know.
async fn write_all(
    options: Options,
    connection: &Connection,
    transaction: &Transaction,
) -> Outcome<(u64, Vec<String>)> {
    let (input, size) = open(&options.file)?;
    let (schema, bar) =
        (connection.schema_for_writing(options.settings.exact).await?, progress("importing", size));
    let cap = Duration::from(schema.rules.limits.lease);
    let latest: Span =
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_add(cap).into();
    let advise = |cause: String| with_way_out(&cause);
    let mut import = Import::open(bar.wrap_read(input), &options.file, options.settings, schema)
        .map_err(advise)?;
    let (mut batch, mut load) = (Vec::new(), MessageFill::default());
    let (mut read, mut written, mut shortened) = (0, 0, 0);
    while let Some((line, saved)) = import.next().map_err(advise)? {
        if !load.admit(&saved.entry) {
            written += send(&std::mem::take(&mut batch), connection, transaction).await?;
            bar.set_message(format!("({read} entries)"));
            load = MessageFill::default();
            load.admit(&saved.entry);
        }
        read += 1;
        shortened += u64::from(saved.expires > latest);
        batch.push((line, saved));
    }
    written += send(&batch, connection, transaction).await?;
    let mut notes: Vec<_> = import.notes().iter().map(|text| format!("note: {text}")).collect();
    notes.extend(
        (written < read).then(|| format!("left out, since they have expired: {}", read - written)),
    );
    notes.extend((read == 0).then(|| "note: the file has no entries".to_owned()));
    let cap = humantime::format_duration(cap);
    notes.extend((shortened > 0).then(|| format!("note: the server's `lease` limit ends {shortened} of them in {cap}, sooner than the file says")));
    Ok((written, notes))
}

/// Also gives its size, if it has one.
pub fn open(path: &Path) -> io::Result<(Box<dyn Read>, Option<u64>)> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = File::open(path)?;
    let size = Some(file.metadata()?.len()).filter(|size| *size > 0);
    Ok((Box::new(file), size))
}

async fn send(
    batch: &[(u64, Saved)],
    connection: &Connection,
    transaction: &Transaction,
) -> Outcome<u64> {
    let entries = batch.iter().map(|(_, saved)| saved.clone()).collect();
    let places = connection.space.__places(&mut Op::Restore { entries, under: None }).await?;
    let mut shares = vec![Vec::new(); connection.parts.len()];
    places.into_iter().zip(batch).for_each(|(place, line)| shares[place].push(line));
    let mut written = 0;
    for (share, partition) in shares.iter().zip(&connection.parts) {
        written += send_to(partition, share, transaction).await?;
    }
    Ok(written)
}

/// A batch that is refused has had no effect, so it is sent again in halves to find the line at fault.
async fn send_to(
    partition: &Space,
    batch: &[&(u64, Saved)],
    transaction: &Transaction,
) -> Outcome<u64> {
    let (mut parts, mut written) = (vec![batch], 0);
    while let Some(part) = parts.pop() {
        let entries = part.iter().map(|(_, saved)| saved.clone()).collect();
        match (partition.__call(Op::Restore { entries, under: Some(transaction.id()) }).await, part)
        {
            (Ok(Reply::Count(count)), _) => written += count,
            (Ok(_), _) => return Err(unexpected()),
            (Err(error @ (Error::Limit { .. } | Error::Invalid { .. })), [(line, _)]) => {
                return Err(format!("line {line}: {error}").into());
            }
            (Err(Error::Limit { .. } | Error::Invalid { .. }), [_, _, ..]) => {
                let (first, second) = part.split_at(part.len() / 2);
                parts.extend([second, first]);
            }
            (Err(error), _) => return Err(error.into()),
        }
    }
    Ok(written)
}
