//! Tells JSON from CSV, and gives the entries of either.

use std::io::Read;
use std::path::Path;

use space_core::wire::Saved;

use super::json_file::JsonFile;
use super::objects::Objects;
use super::settings::Settings;
use super::table::Table;
use super::text::{LITTER, Text};
use crate::json::{Care, Schema};

enum Source<R> {
    Objects(Box<Objects<R>>),
    Table(Box<Table>),
}

/// Each error starts with its line, if it has one.
pub struct Import<R> {
    source: Source<R>,
    settings: Settings,
    schema: Schema,
}

impl<R: Read> Import<R> {
    /// Only the ending of the `name` matters.
    pub fn open(
        input: R,
        name: &Path,
        settings: Settings,
        mut schema: Schema,
    ) -> Result<Self, String> {
        schema.rules.care = Care::Import { rounds: settings.round };
        schema.rules.text.clone_from(&settings.text);
        settings.type_name.iter().try_for_each(|name| schema.check_type_of_entry(name))?;
        let mut text = Text::new(input, settings.encoding);
        let ending = name.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_table = match &*ending {
            "csv" | "tsv" | "tab" => true,
            _ if settings.is_about_a_table() => true,
            "json" | "jsonl" | "ndjson" => false,
            _ => {
                let start = text
                    .look_ahead(1 << 20)
                    .0
                    .trim_start_matches(|c: char| c.is_whitespace() || LITTER.contains(&c));
                settings.type_name.is_some() && !start.starts_with(['{', '['])
            }
        };
        let source = match (is_table, &settings.type_name) {
            (false, _) => {
                Source::Objects(Objects::new(JsonFile::of(text, &schema.rules), &schema).into())
            }
            (true, Some(type_name)) => {
                Source::Table(Table::read(text, type_name, &settings, &schema)?.into())
            }
            (true, None) => {
                return Err("say with --type what type of entry its rows are".to_owned());
            }
        };
        Ok(Self { source, settings, schema })
    }

    /// The next entry, and the line on which it begins.
    pub fn next(&mut self) -> Result<Option<(u64, Saved)>, String> {
        match &mut self.source {
            Source::Objects(objects) => objects.next(&self.settings, &self.schema),
            Source::Table(table) => table.next(&self.schema),
        }
    }

    /// What the user should know of how the file was read, once all of it has been.
    pub fn notes(&self) -> Vec<String> {
        match &self.source {
            Source::Objects(objects) => objects.notes(&self.settings, &self.schema),
            Source::Table(table) => table.notes.clone(),
        }
    }
}
