//! `space export`.

use std::path::PathBuf;

use space_core::wire::EntryState;

use super::connection::Connection;
use super::output::{note, progress, write_raw};
use super::records;
use super::replacement::Replacement;
use super::selection::Selection;
use super::stop::Outcome;
use crate::json::tame;

/// Prints the committed entries, as they are at one moment, as JSON Lines that `import` takes.
#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    selection: Selection,
    /// Write to this file, which appears only when it is whole
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub async fn run(options: Options, connection: &Connection) -> Outcome {
    let template = options.selection.template(connection).await?;
    let mut file =
        options.output.as_deref().filter(|path| *path != "-").map(Replacement::of).transpose()?;
    let view = match connection.views_of_one_moment(false).await? {
        Some(views) => views,
        None => {
            note(
                "note: without the full token, a transaction across partitions that commits now may be exported in part",
            );
            connection.views(false).await?
        }
    };
    let (mut scan, mut count) = (connection.scan(&template, Some(&view), usize::MAX)?, 0);
    let bar = progress(
        "exporting",
        options.selection.is_everything().then(|| view.iter().map(|view| view.entries).sum()),
    );
    while let Some(rows) = scan.next().await? {
        let committed = rows
            .iter()
            .filter(|row| !matches!(row.state, EntryState::Uncommitted | EntryState::Prepared));
        let lines: String = committed
            .inspect(|_| count += 1)
            .map(|row| tame(&records::of_saved(&row.saved)) + "\n")
            .collect();
        match &mut file {
            Some(file) => file.write(lines.as_bytes())?,
            None => bar.suspend(|| write_raw(lines.as_bytes()))?,
        }
        bar.set_message(format!("({count} entries)"));
        bar.inc(rows.len() as u64);
    }
    drop(bar);
    if let Some(file) = file {
        file.finish()?;
        note(format_args!("exported: {count}"));
    }
    Ok(())
}
