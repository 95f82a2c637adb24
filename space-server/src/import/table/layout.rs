//! Works out from the start of a file what separates its cells, and where its header is.

use std::collections::BTreeMap;

use super::numbers::is_any_number;
use super::rows::{Dialect, Row, Rows};
use crate::import::text::Text;

const SEPARATORS: [u8; 4] = *b"\t,;|";
const SAMPLED_ROWS: usize = 200;
/// No title is longer.
const TITLE_ROWS: usize = 30;

/// The first rows, in one dialect.
pub struct Sample {
    pub dialect: Dialect,
    rows: Vec<Row>,
    has_fault: bool,
}

/// The greatest of those that come most often.
fn commonest(numbers: impl Iterator<Item = usize>) -> Option<usize> {
    let mut counts = BTreeMap::<_, usize>::new();
    numbers.for_each(|number| *counts.entry(number).or_default() += 1);
    counts.into_iter().max_by_key(|(number, count)| (*count, *number)).map(|(number, _)| number)
}

impl Sample {
    /// `start` is the whole file if `is_all`.
    pub fn of(
        start: &str,
        is_all: bool,
        separator: Option<u8>,
        from_line: u64,
    ) -> Result<Self, String> {
        let sample = |separator| Self::with(start, is_all, separator, from_line);
        if let Some(separator) = separator {
            return Ok(sample(separator));
        }
        let mut fitting: Vec<_> =
            SEPARATORS.map(sample).into_iter().filter_map(|one| Some((one.fit()?, one))).collect();
        fitting.sort_by_key(|(fit, _)| std::cmp::Reverse(*fit));
        match &fitting[..] {
            // It has one column.
            [] => Ok(sample(b'\t')),
            [(best, one), (second, other), ..]
                if best == second && one.dialect.separator != b'\t' =>
            {
                let [one, other] = [one, other].map(|sample| char::from(sample.dialect.separator));
                Err(format!(
                    "its cells could be separated by `{one}` or by `{other}`; say which with --separator"
                ))
            }
            _ => Ok(fitting.swap_remove(0).1),
        }
    }

    fn with(start: &str, is_all: bool, separator: u8, from_line: u64) -> Self {
        let read = |has_quoting| {
            let dialect = Dialect { separator, has_quoting };
            let mut reader = Rows::new(
                Text::new(start.as_bytes(), Some(encoding_rs::UTF_8)),
                dialect,
                usize::MAX,
            );
            let (mut rows, mut row) = (Vec::new(), Row::default());
            let has_fault = loop {
                match reader.next(&mut row) {
                    Ok(true) if rows.len() < SAMPLED_ROWS => {
                        rows.extend((row.line >= from_line).then(|| row.clone()))
                    }
                    Ok(true) => break false,
                    // The sample may end within a row.
                    Ok(false) if !is_all && rows.len() > 1 => break rows.pop().is_none(),
                    Ok(false) => break false,
                    Err(_) => {
                        break is_all
                            || reader.into_text().rest().is_ok_and(|rest| !rest.is_empty());
                    }
                }
            };
            Self { dialect, rows, has_fault }
        };
        let quoted = read(true);
        let plain = (quoted.has_fault && separator == b'\t').then(|| read(false));
        plain
            .filter(|plain| {
                plain.width().is_some() && !plain.rows[0].filled().any(|cell| cell.starts_with('"'))
            })
            .unwrap_or(quoted)
    }

    fn width(&self) -> Option<usize> {
        commonest(self.rows.iter().map(|row| row.cells.len()).filter(|cells| *cells > 1))
    }

    /// How well the separator explains the rows, if at all.
    fn fit(&self) -> Option<isize> {
        let width = self.width()?;
        let first = self.rows.iter().position(|row| row.cells.len() == width)?;
        let (whole, others): (Vec<_>, Vec<_>) =
            self.rows[first..].iter().partition(|row| row.cells.len() == width);
        let fit = whole.len() as isize - others.len() as isize;
        let separator = char::from(self.dialect.separator).to_string();
        let is_a_number =
            |row: &&Row| is_any_number(&row.cells.iter().collect::<Vec<_>>().join(&separator));
        let is_table =
            whole.len() > 1 && fit > 0 && first <= TITLE_ROWS && !whole.iter().all(is_a_number);
        (is_table || self.rows[0].cells.len() > 1).then_some(fit)
    }

    /// The line of the first row that is not part of a title.
    pub fn header_line(&self) -> Result<u64, String> {
        let rows = &self.rows[..self.rows.len().min(TITLE_ROWS)];
        let extents = self.rows.iter().filter(|row| row.filled().nth(1).is_some()).map(Row::extent);
        let reach = commonest(extents).unwrap_or(1);
        let first_whole = rows.iter().position(|row| row.extent() >= reach).unwrap_or(0);
        // Some programs put a blank line after every row.
        let gaps_matter = rows.iter().skip(1).any(|row| !row.follows_a_blank);
        let has_gap = |position: usize| {
            gaps_matter && rows.get(position).is_some_and(|row| row.follows_a_blank)
        };
        if reach == 1 && has_gap(1) {
            return Err(format!(
                "line {} could be a title or the column's name; say which line has the name with --header-line",
                rows[0].line
            ));
        }
        let last_gap = (0..=first_whole).rfind(|position| has_gap(*position)).unwrap_or(0);
        let is_title = |(position, row): &(usize, &Row)| {
            let (first, filled) = (row.filled().next().unwrap_or_default(), row.filled().count());
            let is_label = filled == 2 && first.trim_end().ends_with(':');
            let has_a_date = || {
                row.filled()
                    .skip(1)
                    .any(|cell| cell.starts_with(|c: char| c.is_ascii_digit()) && cell.len() >= 8)
            };
            row.extent() < reach && (filled == 1 || is_label)
                || first.starts_with('#') && Some(row.cells.len()) != self.width() && reach > 1
                || filled == 2 && has_a_date() && (is_label || has_gap(position + 1))
        };
        let header = rows.iter().enumerate().skip(last_gap).find(|row| !is_title(row));
        Ok(header.map_or(0, |(_, row)| row.line))
    }
}
