//! Settles what a column holds, from all of its cells.

use serde_json::value::RawValue;

use super::numbers::{self, is_float};
use super::rows::is_blank;
use crate::engine::store::{Kind, is_missing_value};
use crate::import::settings::Decimal;
use crate::import::survey::{self, huge_integers};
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

/// What the rest of the file, and the user, say about a column.
#[derive(Clone, Copy)]
pub struct Context {
    pub chosen: Option<Decimal>,
    /// The other columns' decimal mark, if they agree.
    pub usual: Option<Decimal>,
    pub separator: u8,
    pub is_text: bool,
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

    /// `seen` is what the space has seen in the field. Also gives what the user should know.
    pub fn settle(
        &self,
        name: &str,
        seen: Kind,
        file: Context,
    ) -> Result<(Column, Option<String>), String> {
        let must_be_numbers = seen.is_scalar() && seen != Kind::Bool;
        let marks = (self.missing > 0).then(|| format!("the column `{name}` {}", survey::MARKS));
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
            (Kind::Text | Kind::Bytes, other) => {
                let note = format!(
                    "the column `{name}` has only numbers, which stay text, as the space has seen text there"
                );
                return Ok((
                    Column::Text,
                    (other.is_none() && self.numbers > 0 && !file.is_text).then_some(note),
                ));
            }
            (Kind::List | Kind::Map, _) => return Ok((Column::Json, None)),
            _ if self.filled == 0 => return Ok((Column::Empty, None)),
            _ if must_be_numbers => {}
            _ if seen == Kind::Bool
                || self.truths > 0 && self.truths + self.missing == self.filled =>
            {
                return Ok((Column::Truths, marks));
            }
            (_, Some(other)) => return as_text(other),
            _ if self.missing == self.filled => return Ok((Column::Text, None)),
            _ => {}
        }
        let (decimal, guess) = self.choose_decimal(name, file)?;
        let Reading { against, has_floats, huge } = &self.readings[decimal as usize];
        if let Some(against) = against.as_ref().filter(|_| !must_be_numbers) {
            return as_text(against);
        }
        let huge = huge
            .filter(|_| *has_floats || seen.is_float())
            .map(|line| format!("the column `{name}` {}", huge_integers(line)));
        Ok((
            Column::Numbers { decimal, are_floats: *has_floats && !must_be_numbers },
            guess.or(huge).or(marks),
        ))
    }

    /// With a note if that is a guess.
    fn choose_decimal(
        &self,
        name: &str,
        Context { chosen, usual, separator, .. }: Context,
    ) -> Result<(Decimal, Option<String>), String> {
        let [by_point, by_comma] = &self.readings;
        let note = |(line, cell): &Example, decimal| {
            let number = numbers::read(cell, decimal).unwrap_or_default();
            Some(format!(
                "`{cell}` on line {line} of the column `{name}` was read as {number}; --decimal or --text says otherwise"
            ))
        };
        match (chosen, &by_point.against, &by_comma.against, &self.ambiguous) {
            (Some(decimal), ..) => Ok((decimal, None)),
            // Where commas separate cells, one within a cell is as likely to separate a list.
            (_, Some(cell), None, _) => Ok((
                Decimal::Comma,
                note(cell, Decimal::Comma).filter(|_| separator == b',' || !cell.1.contains(',')),
            )),
            (_, None, None, Some(example @ (line, cell))) => {
                let is_standard = separator != b';' && cell.contains('.');
                match usual.filter(|usual| *usual == Decimal::Point || separator != b',') {
                    _ if is_standard && separator == b',' && usual != Some(Decimal::Comma) => {
                        Ok((Decimal::Point, None))
                    }
                    Some(decimal) => Ok((decimal, note(example, decimal))),
                    None if is_standard && usual.is_none() => {
                        Ok((Decimal::Point, note(example, Decimal::Point)))
                    }
                    None => Err(format!(
                        "line {line}: `{cell}` in the column `{name}` could have a fraction, or be over a thousand; say --decimal point, --decimal comma or --text {name}"
                    )),
                }
            }
            _ => Ok((Decimal::Point, None)),
        }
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
