//! All that the command says goes through here, so that no entry's text reaches a terminal raw.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use comfy_table::{ContentArrangement, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::stop::{Outcome, Stop};
use crate::json::tame;

pub struct Output {
    pub is_table: bool,
    pub wants_json: bool,
}

impl Output {
    pub fn new(wants_json: bool) -> Self {
        Self { wants_json, is_table: !wants_json && io::stdout().is_terminal() }
    }

    /// A table, or a line of JSON for each item.
    pub fn list<T: Serialize, const N: usize>(
        &self,
        items: &[T],
        header: [&str; N],
        row: impl Fn(&T) -> [String; N],
    ) -> Outcome {
        if !self.is_table {
            items.iter().try_for_each(|item| say(serde_json::to_string(item)?))
        } else if items.is_empty() {
            say("none")
        } else {
            table(&header, items.iter().map(row))
        }
    }

    /// Says how many things a command has dealt with.
    pub fn tally(&self, what: &str, count: u64) -> Outcome {
        if self.is_table {
            say(format_args!("{}: {count}", what.replace('_', " ")))
        } else {
            say(serde_json::json!({ what: count }))
        }
    }
}

pub fn table(
    header: &[&str],
    rows: impl Iterator<Item = impl IntoIterator<Item = String>>,
) -> Outcome {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_content_arrangement(ContentArrangement::Dynamic);
    if let Some((_, columns @ 40..)) = console::Term::stdout().size_checked() {
        table.set_width(columns);
    }
    if !header.is_empty() {
        table.set_header(header.iter().map(|title| tame(title)));
    }
    table.add_rows(rows.map(|row| row.into_iter().map(|cell| tame(&cell)).collect::<Vec<_>>()));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    write_raw((table.trim_fmt() + "\n").as_bytes())
}

/// A line on standard output.
pub fn say(line: impl Display) -> Outcome {
    write_raw((tame(&line.to_string()) + "\n").as_bytes())
}

/// Only for what holds no users' text, or has been tamed.
pub fn write_raw(bytes: &[u8]) -> Outcome {
    let mut out = io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush()).map_err(|cause| match cause.kind() {
        io::ErrorKind::BrokenPipe => Stop::PipeClosed,
        _ => format!("cannot write to standard output: {cause}").into(),
    })
}

/// A line on standard error.
pub fn note(line: impl Display) {
    // With standard error closed too, the exit code is all that is left to say.
    let _ = writeln!(io::stderr(), "{}", tame(&line.to_string()));
}

/// Asks at the terminal, unless `--yes` has answered already.
pub fn confirm(question: impl Display, is_answered: bool) -> Outcome {
    if is_answered {
        return Ok(());
    } else if !io::stdin().is_terminal() {
        return Err(format!("{question} Add --yes to go ahead.").into());
    }
    write!(io::stderr(), "{} [y/N] ", tame(&question.to_string()))?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match &*answer.trim().to_lowercase() {
        "y" | "yes" => Ok(()),
        _ => Err("not confirmed; nothing was changed".into()),
    }
}

/// Drawn only if standard error is a terminal, and cleared when it is dropped.
pub fn progress(doing: &'static str, total: Option<u64>) -> ProgressBar {
    let template = if total.is_some() {
        "{prefix} {wide_bar} {percent}%, {eta} left {msg}"
    } else {
        "{prefix} {spinner} {msg}"
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_prefix(doing).with_finish(ProgressFinish::AndClear)
}

/// As in `3m 20s`, with no more than two units.
pub fn span(seconds: f64) -> String {
    let whole = Duration::from_secs(seconds as u64);
    humantime::format_duration(whole).to_string().split(' ').take(2).collect::<Vec<_>>().join(" ")
}

pub fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
