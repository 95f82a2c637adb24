//! `space import`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use space_client::{Error, Transaction};
use space_core::wire::{MessageFill, Op, Reply, Saved};

use super::connection::Connection;
use super::json_file::JsonFile;
use super::output::{Output, note, progress};
use super::records;
use super::selection::with_way_out;
use super::stop::{Outcome, Stop};

/// Writes the entries of a file of JSON Lines or of a JSON array: all of them, or none.
#[derive(clap::Args)]
pub struct Options {
    /// The file, or - for standard input
    file: PathBuf,
    /// Each object is just the fields of an entry of this type
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// Take names and values as they are, whatever the space has seen
    #[arg(long)]
    exact: bool,
}

pub async fn run(options: Options, connection: &Connection, output: &Output) -> Outcome {
    let transaction = connection.space.begin().await?;
    let (read, written) =
        write_all(&options, connection, &transaction).await.map_err(|stop| match stop {
            Stop::Failed(cause) => {
                format!("{}: {cause}; nothing was imported", options.file.display()).into()
            }
            other => other,
        })?;
    transaction.commit().await?;
    if written < read {
        note(format_args!("left out, since they have expired: {}", read - written));
    }
    output.tally("imported", written)
}

/// Gives how many entries were read, and how many of them were written.
async fn write_all(
    options: &Options,
    connection: &Connection,
    transaction: &Transaction,
) -> Outcome<(u64, u64)> {
    let (input, size) = open(&options.file)?;
    let (mut schema, bar) = (connection.schema(options.exact).await?, progress("importing", size));
    options.type_name.iter().try_for_each(|name| schema.check_type_name(name))?;
    let mut file = JsonFile::new(bar.wrap_read(input), connection.space.__entry_bytes());
    let (mut batch, mut load) = (Vec::new(), MessageFill::default());
    let (mut read, mut written, mut lines) = (0, 0, (0, 0));
    while let Some((line, object)) = file.next()? {
        let saved = match &options.type_name {
            Some(name) => records::parse_fields(name, &object, &schema),
            None => records::parse(&object, &schema),
        };
        let saved = saved.map_err(|cause| format!("line {line}: {}", with_way_out(&cause)))?;
        if !options.exact {
            schema.learn(&saved.entry);
        }
        if !load.admit(&saved.entry) {
            written += send(std::mem::take(&mut batch), lines, connection, transaction).await?;
            bar.set_message(format!("({read} entries)"));
            load = MessageFill::default();
            load.admit(&saved.entry);
        }
        lines = (if batch.is_empty() { line } else { lines.0 }, line);
        batch.push(saved);
        read += 1;
    }
    Ok((read, written + send(batch, lines, connection, transaction).await?))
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
    entries: Vec<Saved>,
    (first, last): (u64, u64),
    connection: &Connection,
    transaction: &Transaction,
) -> Outcome<u64> {
    match connection.space.__call(Op::Restore { entries, under: Some(transaction.id()) }).await {
        Ok(Reply::Count(written)) => Ok(written),
        Ok(_) => Err(Error::protocol("a reply does not fit its call").into()),
        Err(error @ (Error::Limit { .. } | Error::Invalid { .. })) if first == last => {
            Err(format!("line {first}: {error}").into())
        }
        Err(error @ (Error::Limit { .. } | Error::Invalid { .. })) => {
            Err(format!("lines {first} to {last}: {error}").into())
        }
        Err(error) => Err(error.into()),
    }
}
