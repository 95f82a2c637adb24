//! Settles what a column holds, from all of its cells.

use serde_json::value::RawValue;

use super::numbers::{self, is_float};
use super::rows::is_blank;
use crate::engine::store::{Kind, is_missing_value};
use crate::import::settings::Decimal;
use crate::import::survey::huge_integers;
use crate::json::{Given, MOST_EXACT_INTEGER, cut};

const MARKS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];

/// A cell, and its line.
type Example = (u64, String);

/// What its numbers are if one of the two marks is the decimal one.
#[derive(Default)]
struct Reading {
    /// A number that can only be read the other way.
    against: Option<Example>,
    has_floats: bool,
    /// The first line with an integer that a float would round.
    huge: Option<u64>,
}

/// What has been seen in a column.
#[derive(Default)]
pub struct Tally {
    pub filled: u64,
    numbers: u64,
    truths: u64,
    /// Numbers with a unit, such as $3.50, which stay text.
    amounts: u64,
    missing: u64,
    readings: [Reading; 2],
    ambiguous: Option<Example>,
    other: Option<Example>,
}

#[derive(Clone, Copy)]
pub enum Column {
    Text,
    Empty,
    Truths,
    Numbers {
        decimal: Decimal,
        are_floats: bool,
    },
    /// Lists or maps, by what the space has seen.
    Json,
}

fn truth(cell: &str) -> Option<&'static str> {
    ["true", "false"].into_iter().find(|word| cell.trim().eq_ignore_ascii_case(word))
}

fn is_an_amount(cell: &str) -> bool {
    let units = ['$', '€', '£', '¥', '%'];
    cell.contains(units) && numbers::is_any_number(&cell.replace(units, ""))
}

fn is_huge(number: &str) -> bool {
    !is_float(number)
        && !number
            .trim_start_matches('-')
            .parse()
            .is_ok_and(|size: u128| size <= MOST_EXACT_INTEGER)
}

impl Tally {
    pub fn add(&mut self, line: u64, cell: &str) {
        if is_blank(cell) {
            return;
        }
        self.filled += 1;
        let example = || (line, cut(cell.to_owned(), 40));
        let numbers = MARKS.map(|decimal| numbers::read(cell, decimal));
        match &numbers {
            [None, None] if is_missing_value(cell) => return self.missing += 1,
            [None, None] => {
                self.truths += u64::from(truth(cell).is_some());
                self.amounts += u64::from(is_an_amount(cell));
                self.other.get_or_insert_with(example);
                return;
            }
            [Some(one), Some(other)] if one != other => {
                self.ambiguous.get_or_insert_with(example);
            }
            _ => {}
        }
        self.numbers += 1;
        for (reading, number) in self.readings.iter_mut().zip(numbers) {
            let Some(number) = number else {
                reading.against.get_or_insert_with(example);
                continue;
            };
            reading.has_floats |= is_float(&number);
            reading.huge = reading.huge.or(is_huge(&number).then_some(line));
        }
    }

    /// The decimal mark, if this is a column of numbers that allows only one.
    pub fn decimal(&self) -> Option<Decimal> {
        let mut possible =
            MARKS.into_iter().filter(|decimal| self.readings[*decimal as usize].against.is_none());
        possible.next().filter(|_| possible.next().is_none() && self.other.is_none())
    }

    /// `seen` is what the space has seen in the field, and `usual` the file's decimal mark, if that is clear.
    /// Also gives what the user should know.
    pub fn settle(
        &self,
        name: &str,
        seen: Kind,
        chosen: Option<Decimal>,
        usual: Option<Decimal>,
        separator: u8,
    ) -> Result<(Column, Option<String>), String> {
        let must_be_numbers = seen.is_number();
        let as_text = |(line, cell): &Example| {
            let note = format!("the column `{name}` is text, since line {line} has `{cell}`");
            let is_a_code =
                cell.bytes().all(|byte| byte.is_ascii_digit()) || cell.starts_with("=\"");
            Ok((
                Column::Text,
                (2 * (self.numbers + self.amounts) >= self.filled && !is_a_code).then_some(note),
            ))
        };
        match (seen, &self.other) {
            (Kind::Text | Kind::Bytes, _) => return Ok((Column::Text, None)),
            (Kind::List | Kind::Map, _) => return Ok((Column::Json, None)),
            _ if self.filled == 0 => return Ok((Column::Empty, None)),
            _ if must_be_numbers => {}
            _ if seen == Kind::Bool || self.truths == self.filled => {
                return Ok((Column::Truths, None));
            }
            (_, Some(other)) => return as_text(other),
            _ if self.missing == self.filled => return Ok((Column::Text, None)),
            _ => {}
        }
        let decimal = match (chosen.or(self.decimal()), &self.ambiguous) {
            (Some(decimal), _) => decimal,
            (None, Some((line, cell)))
                if self.readings.iter().all(|reading| reading.against.is_none()) =>
            {
                let is_standard = separator != b';' && cell.contains('.');
                usual.or(is_standard.then_some(Decimal::Point)).ok_or_else(|| {
                    format!("line {line}: `{cell}` in the column `{name}` could have a fraction, or be over a thousand; say --decimal point, --decimal comma or --text {name}")
                })?
            }
            (None, _) => usual.unwrap_or(Decimal::Point),
        };
        let Reading { against, has_floats, huge } = &self.readings[decimal as usize];
        if let Some(against) = against.as_ref().filter(|_| !must_be_numbers) {
            return as_text(against);
        }
        let note = match huge.filter(|_| *has_floats) {
            Some(line) => Some(format!("the column `{name}` {}", huge_integers(line))),
            None => (self.missing > 0).then(|| {
                format!(
                    "the column `{name}` has numbers, and {} marks such as n/a, which stay text",
                    self.missing
                )
            }),
        };
        Ok((Column::Numbers { decimal, are_floats: *has_floats && !must_be_numbers }, note))
    }
}

impl Column {
    pub fn value(self, cell: &str) -> Given<'_> {
        // A formula that keeps a spreadsheet from dropping leading zeros.
        let text = cell
            .strip_prefix("=\"")
            .and_then(|rest| rest.strip_suffix('"'))
            .filter(|inner| !inner.contains('"'));
        let given = match self {
            Self::Text => None,
            _ if is_blank(cell) => Some(Given::Bare("null".into())),
            Self::Empty => None,
            Self::Truths => truth(cell).map(|word| Given::Bare(word.into())),
            Self::Json => serde_json::from_str::<&RawValue>(cell).ok().map(Given::Json),
            Self::Numbers { decimal, are_floats } => numbers::read(cell, decimal).map(|number| {
                let needs_fraction = are_floats && !is_float(&number) && !is_huge(&number);
                Given::Bare(if needs_fraction { number + ".0" } else { number }.into())
            }),
        };
        given.unwrap_or(Given::Text(text.unwrap_or(cell)))
    }
}
