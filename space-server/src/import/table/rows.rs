//! Splits text into rows of cells. The `csv` crate forgives any quoting, so that is checked here.

use std::io::{self, Read};

use csv::StringRecord;

use crate::import::text::{LITTER, Text};

const BAD_QUOTE: &str = "a quote is not closed, or text follows the closing one; a quote within a quoted cell must be doubled";
const TOO_LONG: &str =
    "the row is far too long for the limit `entry_bytes`, or a quote is not closed";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub separator: u8,
    /// Some programs write TSV in which a quote is a character like any other.
    pub has_quoting: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Row {
    pub line: u64,
    pub cells: StringRecord,
    pub follows_a_blank: bool,
}

pub fn is_blank(cell: &str) -> bool {
    cell.chars().all(|c| c.is_whitespace() || LITTER.contains(&c))
}

impl Row {
    pub fn filled(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.cells.iter().filter(|cell| !is_blank(cell))
    }

    /// How many cells there are up to the last that is filled.
    pub fn extent(&self) -> usize {
        self.cells.len() - self.cells.iter().rev().take_while(|cell| is_blank(cell)).count()
    }
}

/// Hands over no more than a line at a time, and so knows the text and the line of each row.
struct Lines<R> {
    text: Text<R>,
    row: Vec<u8>,
    first_line: u64,
    row_bytes: usize,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.row.is_empty() {
            self.first_line = self.text.line;
        } else if self.row.len() > self.row_bytes {
            return Err(io::Error::other(TOO_LONG));
        }
        let rest = self.text.rest()?;
        let rest = &rest[..rest.len().min(buffer.len())];
        let end = rest.iter().position(|byte| b"\r\n".contains(byte));
        let line = &rest[..end.map_or(rest.len(), |end| end + 1)];
        buffer[..line.len()].copy_from_slice(line);
        if !self.row.is_empty() || end != Some(0) {
            self.row.extend_from_slice(line);
        }
        let length = line.len();
        self.text.consume(length);
        Ok(length)
    }
}

pub struct Rows<R> {
    reader: csv::Reader<Lines<R>>,
    dialect: Dialect,
    /// Those so far that had cells, but none that is filled.
    pub empty_rows: u64,
    /// Set below the header of a table that has one column.
    pub keeps_empty_cells: bool,
}

impl<R: Read> Rows<R> {
    pub fn new(text: Text<R>, dialect: Dialect, row_bytes: usize) -> Self {
        let reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(dialect.separator)
            .quoting(dialect.has_quoting)
            .from_reader(Lines { text, row: Vec::new(), first_line: 1, row_bytes });
        Self { reader, dialect, empty_rows: 0, keeps_empty_cells: false }
    }

    pub fn into_text(self) -> Text<R> {
        self.reader.into_inner().text
    }

    /// Reads the next row that is not blank. False at the end.
    pub fn next(&mut self, row: &mut Row) -> Result<bool, String> {
        let due = self.reader.get_ref().text.line;
        loop {
            self.reader.get_mut().row.clear();
            let read = self.reader.read_record(&mut row.cells);
            let Lines { row: raw, first_line: line, .. } = self.reader.get_ref();
            if !read.map_err(|cause| format!("line {line}: {cause}"))? {
                return Ok(false);
            } else if self.dialect.has_quoting && !is_well_quoted(raw, &row.cells) {
                return Err(format!("line {line}: {BAD_QUOTE}"));
            }
            // That is how a table of one column has an empty cell.
            let is_one_empty_cell = raw.starts_with(b"\"\"") && row.cells.len() == 1;
            if is_one_empty_cell && self.keeps_empty_cells || row.filled().next().is_some() {
                (row.line, row.follows_a_blank) = (*line, *line > due);
                return Ok(true);
            }
            self.empty_rows += u64::from(row.cells.len() > 1);
        }
    }
}

/// Whether each cell that begins with a quote is written as the parser's result would be.
fn is_well_quoted(mut raw: &[u8], cells: &StringRecord) -> bool {
    cells.iter().all(|cell| {
        let written = match raw.first() {
            Some(b'"') => raw.strip_prefix(format!("\"{}\"", cell.replace('"', "\"\"")).as_bytes()),
            _ => raw.get(cell.len()..),
        };
        raw = written.and_then(|rest| rest.get(1..)).unwrap_or_default();
        written.is_some()
    })
}
