//! Reads a whole table to settle its columns, and then gives its rows as entries.

use std::io::Read;

use space_core::Error;
use space_core::wire::{Saved, Span};

use super::column::{Column, Context, Tally};
use super::layout::Sample;
use super::numbers::is_any_number;
use super::rows::{Row, Rows, is_blank};
use crate::engine::store::Kind;
use crate::import::settings::{Decimal, Settings};
use crate::import::spool::{Replay, Spool};
use crate::import::text::{LITTER, Text};
use crate::json::{Schema, cut};

const SAMPLE_BYTES: usize = 1 << 20;
/// A sheet has no more, and empty ones cost no field.
const MOST_COLUMNS: usize = 16_384;

pub struct Table {
    type_name: String,
    /// Each with its place among a row's cells.
    columns: Vec<(usize, String, Column)>,
    rows: Replay<(u64, Vec<String>)>,
    pub notes: Vec<String>,
}

/// The columns' names. One that is empty stands for none.
struct Header {
    row: Row,
    names: Vec<String>,
    /// Whether spaces were put around the cells for the eye.
    is_padded: bool,
}

fn name_of(cell: &str) -> String {
    let cell = cell.trim_start_matches(LITTER);
    let cell = if cell.starts_with('"') { cell.trim_matches('"') } else { cell };
    cell.split(char::is_control)
        .map(str::trim)
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}

fn is_a_total(row: &Row) -> bool {
    let first = row.filled().next().unwrap_or_default().trim().trim_end_matches(':');
    ["total", "totals", "grand total", "sum", "summe"]
        .iter()
        .any(|word| first.eq_ignore_ascii_case(word))
}

impl Header {
    fn of(row: Row, is_chosen: bool) -> Result<Self, String> {
        let line = row.line;
        let is_year =
            |cell: &str| cell.trim().parse().is_ok_and(|year: u16| (1800..=2200).contains(&year));
        if let Some(number) =
            row.filled().find(|cell| !is_chosen && is_any_number(cell) && !is_year(cell))
        {
            return Err(format!(
                "line {line} seems to be data and not the columns' names, as it has `{}`; add a line of names, or say --header-line {line} if it is one",
                cut(number.to_owned(), 40)
            ));
        } else if row.cells.len() > MOST_COLUMNS {
            return Err(format!("line {line} has {} cells; is it CSV?", row.cells.len()));
        }
        let names: Vec<_> = row.cells.iter().map(name_of).collect();
        let mut sorted: Vec<_> = names.iter().filter(|name| !name.is_empty()).collect();
        sorted.sort_unstable();
        if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(format!(
                "line {line}: two columns are called `{}`; rename one",
                cut(pair[0].clone(), 60)
            ));
        }
        let is_padded =
            row.filled().nth(1).is_some() && row.filled().skip(1).all(|cell| cell.starts_with(' '));
        Ok(Self { row, names, is_padded })
    }

    fn check(&self, row: &Row) -> Result<(), String> {
        let (cells, header_line) = (row.cells.len(), self.row.line);
        let advice = if row.extent() > self.names.len() {
            "put quotes around a cell that holds the separator, or say where the names are with --header-line"
        } else if cells < self.row.extent() {
            "if it is a remark, remove it"
        } else {
            return Ok(());
        };
        Err(format!(
            "the row has {cells} cells, and the header on line {header_line} has {}; {advice}",
            self.names.len()
        ))
    }

    fn is_repeated_by(&self, row: &Row) -> bool {
        let mut pairs = row.cells.iter().zip(&self.names);
        self.names.len() > 1
            && pairs.all(|(cell, name)| {
                cell.contains(name.split(' ').next().unwrap_or_default()) && name_of(cell) == *name
            })
    }
}

impl Table {
    pub fn read<R: Read>(
        text: Text<R>,
        type_name: &str,
        settings: &Settings,
        schema: &Schema,
    ) -> Result<Self, String> {
        let (limits, mut notes) = (&schema.rules.limits, Vec::new());
        let (mut rows, separator, header) =
            find_header(text, settings, limits.entry_bytes, &mut notes)?;
        let Some(header) = header else {
            return Ok(Self {
                type_name: type_name.to_owned(),
                columns: Vec::new(),
                rows: Spool::new(0).replay()?,
                notes,
            });
        };
        if header.row.filled().count() > limits.fields {
            return Err(format!(
                "line {}: {}",
                header.row.line,
                Error::limit("fields", limits.fields)
            ));
        } else if let Some(stray) = settings.text.iter().find(|name| !header.names.contains(name)) {
            return Err(format!("--text names `{stray}`, which is no column of the file"));
        }
        let mut tallies: Vec<_> = header.names.iter().map(|_| Tally::default()).collect();
        let (mut spool, mut row) = (Spool::new(limits.memory_bytes), Row::default());
        let (mut repeated, mut total) = (None, None);
        rows.keeps_empty_cells = header.names.len() == 1;
        let (above, mut empty) = (rows.empty_rows, 0);
        while rows.next(&mut row)? {
            empty = rows.empty_rows - above;
            let at_line = |cause| format!("line {}: {cause}", row.line);
            header.check(&row).map_err(at_line)?;
            if header.is_repeated_by(&row) {
                repeated.get_or_insert(row.line);
                continue;
            }
            total = is_a_total(&row).then_some(row.line);
            let cells = row
                .cells
                .iter()
                .take(tallies.len())
                .map(|cell| if header.is_padded { cell.trim() } else { cell });
            let cells: Vec<_> = cells.map(str::to_owned).collect();
            tallies.iter_mut().zip(&cells).for_each(|(tally, cell)| tally.add(row.line, cell));
            // A long number is the most that shrinks when it is encoded.
            let bytes = cells
                .iter()
                .filter(|cell| !is_blank(cell))
                .map(|cell| cell.len().saturating_sub(40))
                .sum();
            spool.push(&(row.line, cells), bytes).map_err(at_line)?;
        }
        notes.extend(total.map(|line| {
            format!("line {line} looks like a total, and was imported like any other row")
        }));
        notes.extend(
            (empty > 0).then(|| format!("rows whose cells are all empty were left out: {empty}")),
        );
        notes.extend(rows.into_text().note);
        notes.extend(
            repeated.map(|line| {
                format!("the header stands again on line {line}, and was left out there")
            }),
        );
        let mut unnamed = header
            .names
            .iter()
            .zip(&tallies)
            .filter(|(name, tally)| name.is_empty() && tally.filled > 0);
        if unnamed.nth(1).is_some() && settings.header_line.is_none() {
            return Err(format!(
                "line {}: several columns have no name; say with --header-line on which line the names are",
                header.row.line
            ));
        }
        let columns = settle_columns(
            header.names,
            &tallies,
            separator,
            (type_name, settings, schema),
            &mut notes,
        )?;
        let table = Self { type_name: type_name.to_owned(), columns, rows: spool.replay()?, notes };
        table.check_names(schema).map_err(|cause| format!("line {}: {cause}", header.row.line))?;
        Ok(table)
    }

    fn check_names(&self, schema: &Schema) -> Result<(), String> {
        let names = self.columns.iter().map(|(_, name, _)| (name.clone(), Column::Empty.value("")));
        schema.entry(schema.draft(&self.type_name, names.collect(), &[], &[])?).map(drop)
    }

    pub fn next(&mut self, schema: &Schema) -> Result<Option<(u64, Saved)>, String> {
        let Some((line, cells)) = self.rows.next()? else { return Ok(None) };
        let fields = self.columns.iter().map(|(position, name, column)| {
            (name.clone(), column.value(cells.get(*position).map_or("", |cell| cell)))
        });
        let entry = schema
            .draft(&self.type_name, fields.collect(), &[], &[])
            .and_then(|draft| schema.build(draft));
        let entry = entry.map_err(|cause| format!("line {line}: {cause}"))?;
        Ok(Some((line, Saved { entry, expires: Span::FOREVER, due: None, attempts: 0 })))
    }
}

/// Gives the rows after the header, and the separator. An empty file has no header.
fn find_header<R: Read>(
    mut text: Text<R>,
    settings: &Settings,
    entry_bytes: usize,
    notes: &mut Vec<String>,
) -> Result<(Rows<R>, u8, Option<Header>), String> {
    text.may_guess = true;
    while text.look_ahead(SAMPLE_BYTES).0.starts_with(LITTER[0]) {
        text.consume(LITTER[0].len_utf8());
    }
    let (start, is_all) = text.look_ahead(SAMPLE_BYTES);
    // Excel's way to name the separator.
    let named = match start.lines().next().unwrap_or_default().trim_matches('"').as_bytes() {
        [b's', b'e', b'p', b'=', separator] | [b's', b'e', b'p', b'=', separator, b'\r', ..] => {
            Some(*separator)
        }
        _ => None,
    };
    let first_line = if named.is_some() { 2 } else { 1 };
    let sample = Sample::of(
        start,
        is_all,
        settings.separator.or(named),
        settings.header_line.unwrap_or(first_line),
    )?;
    let header_line =
        settings.header_line.map_or_else(|| sample.header_line(), Ok)?.max(first_line);
    let row_bytes = entry_bytes.saturating_mul(2).saturating_add(2 * SAMPLE_BYTES);
    let (mut rows, mut row, mut has_title) =
        (Rows::new(text, sample.dialect, row_bytes), Row::default(), false);
    while rows.next(&mut row)? {
        if row.line < header_line {
            has_title |= row.line >= first_line;
            continue;
        } else if has_title && settings.header_line.is_none() {
            notes.push(format!("the columns' names are on line {}, from `{}` on, and what is above was left out as a title; --header-line names another", row.line, cut(name_of(row.filled().next().unwrap_or_default()), 40)));
        }
        return Ok((
            rows,
            sample.dialect.separator,
            Some(Header::of(row, settings.header_line.is_some())?),
        ));
    }
    match settings.header_line {
        Some(line) => Err(format!("it ends before line {line}, which --header-line names")),
        None => Ok((rows, sample.dialect.separator, None)),
    }
}

fn settle_columns(
    names: Vec<String>,
    tallies: &[Tally],
    separator: u8,
    (type_name, settings, schema): (&str, &Settings, &Schema),
    notes: &mut Vec<String>,
) -> Result<Vec<(usize, String, Column)>, String> {
    let seen = |name: &str| schema.kind_of(type_name, name);
    let of_numbers = tallies.iter().zip(&names).filter(|(_, name)| seen(name) != Kind::Text);
    let marks: Vec<Decimal> = of_numbers.filter_map(|(tally, _)| tally.decimal()).collect();
    let usual = marks.first().copied().filter(|first| marks.iter().all(|mark| mark == first));
    let mut columns = Vec::new();
    for (position, (mut name, tally)) in names.into_iter().zip(tallies).enumerate() {
        if name.is_empty() && tally.filled == 0 {
            continue;
        } else if name.is_empty() {
            name = format!("column{}", position + 1);
            notes.push(format!("column {} has no name, and is called `{name}`", position + 1));
        }
        let context = Context {
            chosen: settings.decimal,
            usual,
            separator,
            is_text: settings.text.contains(&name),
        };
        let (column, note) = tally.settle(&name, seen(&name), context)?;
        notes.extend(note);
        columns.push((position, name, column));
    }
    Ok(columns)
}
