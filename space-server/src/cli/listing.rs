//! Shows entries: one, or the list of `space ls`.

use std::time::{Duration, SystemTime};

use space_core::RawEntry;
use space_core::wire::{Row, Span};

use super::connection::Connection;
use super::output::{Output, joined, note, say, span, table, write_raw};
use super::records;
use super::selection::Selection;
use super::stop::Outcome;
use crate::json::{cut, json_value, tame};

pub const ROWS_ON_A_TERMINAL: usize = 50;
/// Entries of one type get a column for each field, if they have no more than this.
const COLUMNS: usize = 6;
const CELL_CHARS: usize = 40;
/// A larger entry is no use as a table.
const TABLE_BYTES: usize = 8 << 10;

/// Leaves nothing out, since it may be the only copy.
pub fn show_entry(entry: RawEntry, output: &Output) -> Outcome {
    if !output.is_table || entry.body().len() > TABLE_BYTES {
        return say(records::of_saved(&records::permanent(entry)));
    }
    let tags = joined(entry.tags());
    let title = [entry.type_name(), &if tags.is_empty() { tags } else { format!("({tags})") }];
    table(&title, entry.fields().map(|(name, value)| [name.to_owned(), json_value(value)]))
}

pub fn summary(entry: &RawEntry) -> String {
    let fields = entry
        .fields()
        .map(|(name, value)| format!("{name}={}", cut(json_value(value), CELL_CHARS)));
    fields.collect::<Vec<_>>().join(" ")
}

/// Lists matches in their order, with those that are locked, delayed or uncommitted.
#[derive(clap::Args)]
pub struct Ls {
    #[command(flatten)]
    selection: Selection,
    /// List no more than this [default: 50 in a table, and all otherwise]
    #[arg(long, short = 'n', value_name = "COUNT")]
    limit: Option<usize>,
}

pub async fn ls(Ls { selection, limit }: Ls, connection: &Connection, output: &Output) -> Outcome {
    let template = selection.template(connection).await?;
    if output.is_table {
        let limit = limit.unwrap_or(ROWS_ON_A_TERMINAL);
        let rows = connection.scan(&template, None, limit.saturating_add(1))?.all().await?;
        show_rows(&rows[..rows.len().min(limit)])?;
        if rows.len() > limit {
            note("there are more; --limit shows them");
        }
        return Ok(());
    }
    // Without a view, steady writers could keep the list going for ever.
    let view = if limit.is_none() { Some(connection.views(false).await?) } else { None };
    let mut scan = connection.scan(&template, view.as_deref(), limit.unwrap_or(usize::MAX))?;
    while let Some(rows) = scan.next().await? {
        write_raw(
            rows.iter()
                .map(|row| tame(&records::of_row(row)) + "\n")
                .collect::<String>()
                .as_bytes(),
        )?;
    }
    Ok(())
}

fn show_rows(rows: &[Row]) -> Outcome {
    let Some(first) = rows.first().map(|row| row.saved.entry.shape()) else { return say("none") };
    let has_columns =
        first.fields.len() <= COLUMNS && rows.iter().all(|row| row.saved.entry.shape() == first);
    let mut header = vec!["ENTRY", "TYPE", "AGE", "STATE"];
    header.extend(
        first
            .fields
            .iter()
            .map(|field| &*field.name)
            .filter(|_| has_columns)
            .chain((!has_columns).then_some("FIELDS")),
    );
    let cells = |row: &Row| {
        let entry = &row.saved.entry;
        let mut cells = vec![
            row.id.serial.0.to_string(),
            entry.type_name().to_owned(),
            span(Duration::from(row.age).as_secs_f64()),
            state(row),
        ];
        if has_columns {
            cells.extend(entry.fields().map(|(_, value)| cut(json_value(value), CELL_CHARS)));
        } else {
            cells.push(cut(summary(entry), 4 * CELL_CHARS));
        }
        cells
    };
    table(&header, rows.iter().map(cells))
}

fn state(Row { saved, state, holder, .. }: &Row) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let until = |time: Span| {
        (time != Span::FOREVER).then(|| span(Duration::from(time.less(now)).as_secs_f64()))
    };
    let parts = [
        Some(
            format!("{state:?}").to_lowercase()
                + &holder.as_ref().map(|id| format!(" in {id}")).unwrap_or_default(),
        ),
        saved.due.and_then(until).map(|left| format!("due in {left}")),
        until(saved.expires).map(|left| format!("ends in {left}")),
        (saved.attempts > 0).then(|| format!("attempt {}", saved.attempts)),
    ];
    joined(parts.into_iter().flatten())
}
