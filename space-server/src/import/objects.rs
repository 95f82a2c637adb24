//! The entries of a file of JSON.

use std::io::Read;

use hashbrown::HashSet;
use space_core::wire::Saved;

use super::json_file::JsonFile;
use super::record::{self, Parsed};
use super::settings::Settings;
use super::spool::{Replay, Spool};
use super::survey::Survey;
use crate::json::{Draft, Schema};

/// How many new names are checked for being slips. Each is compared with all that the space has seen.
const CHECKED_NAMES: usize = 200;

enum Stage {
    /// Records that need no settling are passed on at once, until one does.
    Reading(Spool<(u64, Parsed)>),
    Replaying(Replay<(u64, Parsed)>),
    Ended,
}

pub struct Objects<R> {
    file: JsonFile<R>,
    stage: Stage,
    survey: Survey,
    checked: HashSet<(String, Option<String>)>,
    objects: u64,
    /// A field of the first object that seems to hold a table.
    wrapped: Option<String>,
}

impl<R: Read> Objects<R> {
    pub fn new(file: JsonFile<R>, schema: &Schema) -> Self {
        let stage = Stage::Reading(Spool::new(schema.rules.limits.memory_bytes));
        Self {
            file,
            stage,
            survey: Survey::default(),
            checked: HashSet::new(),
            objects: 0,
            wrapped: None,
        }
    }

    pub fn next(
        &mut self,
        settings: &Settings,
        schema: &Schema,
    ) -> Result<Option<(u64, Saved)>, String> {
        let (line, parsed) = loop {
            match &mut self.stage {
                Stage::Ended => return Ok(None),
                Stage::Reading(_) => {
                    if let Some(next) = self.read(settings, schema)? {
                        break next;
                    }
                }
                Stage::Replaying(replay) => {
                    let Some((line, mut parsed)) = replay.next()? else { return Ok(None) };
                    if !parsed.is_whole {
                        self.survey.settle(&mut parsed.saved.entry, &schema.rules);
                    }
                    break (line, parsed);
                }
            }
        };
        let Saved { entry, expires, due, attempts } = parsed.saved;
        let entry =
            if parsed.is_whole { schema.without_types().build(entry) } else { schema.build(entry) };
        let entry = entry.map_err(|cause| format!("line {line}: {cause}"))?;
        Ok(Some((line, Saved { entry, expires, due, attempts })))
    }

    /// Reads one object, and gives it unless it must wait.
    fn read(
        &mut self,
        settings: &Settings,
        schema: &Schema,
    ) -> Result<Option<(u64, Parsed)>, String> {
        let Some((line, object)) = self.file.next()? else {
            if let Some(stray) =
                settings.text.iter().find(|name| self.objects > 0 && !self.survey.has_field(name))
            {
                return Err(format!("--text names `{stray}`, which is no field of the file"));
            } else if let Stage::Reading(spool) = std::mem::replace(&mut self.stage, Stage::Ended) {
                self.stage = Stage::Replaying(spool.replay()?);
            }
            return Ok(None);
        };
        let parsed = match &settings.type_name {
            Some(name) => record::parse_fields(name, &object, schema),
            None => record::parse(&object, schema),
        };
        drop(object);
        let kept = parsed.and_then(|parsed| self.keep(line, parsed, settings, schema));
        kept.map_err(|cause| format!("line {line}: {cause}"))
    }

    fn keep(
        &mut self,
        line: u64,
        parsed: Parsed,
        settings: &Settings,
        schema: &Schema,
    ) -> Result<Option<(u64, Parsed)>, String> {
        let draft = &parsed.saved.entry;
        if !parsed.is_whole {
            self.check_names(draft, schema)?;
        }
        self.objects += 1;
        self.wrapped = draft
            .table_within()
            .filter(|_| self.objects == 1 && settings.type_name.is_some())
            .map(str::to_owned);
        self.survey.add(line, draft, parsed.is_whole, &schema.rules)?;
        match &mut self.stage {
            Stage::Reading(spool) if !(settings.exact || parsed.is_whole && spool.is_empty()) => {
                let bytes = draft.value_bytes();
                spool.push(&(line, parsed), bytes).map(|()| None)
            }
            _ => Ok(Some((line, parsed))),
        }
    }

    fn check_names(&mut self, draft: &Draft, schema: &Schema) -> Result<(), String> {
        let Draft { type_name, fields, .. } = draft;
        let mut is_due = |field: Option<&String>| {
            self.checked.len() < CHECKED_NAMES
                && self.checked.insert((type_name.clone(), field.cloned()))
        };
        let Some(known) = schema.of_type(type_name) else {
            return if is_due(None) { schema.check_type_of_entry(type_name) } else { Ok(()) };
        };
        let is_new = |name: &&String| known.fields.iter().all(|field| field.name != **name);
        let mut new =
            fields.iter().map(|field| &field.name).filter(is_new).filter(|name| is_due(Some(name)));
        new.try_for_each(|name| schema.check_new_field(draft, name))
    }

    pub fn notes(&self, settings: &Settings, schema: &Schema) -> Vec<String> {
        let wrapped = self.wrapped.iter().map(|name| {
            format!("the file is one object, and so became one entry; if `{name}` holds its rows, take them out first, as `jq .{name}` does")
        });
        wrapped.chain(self.survey.notes(settings.exact, &schema.rules)).collect()
    }
}
