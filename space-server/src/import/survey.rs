//! What all the objects of a file come to: which fields each type has, and which hold floats.

use std::hash::{BuildHasher, RandomState};

use hashbrown::{HashMap, HashSet};
use space_core::codec::Item;

use crate::engine::store::{LAST_ELEMENT, is_missing_value};
use crate::json::{Draft, DraftField, Rules, exact_float};

/// Each set of fields counts against the server's `types`. Past this many, a type gets just one.
const SETS_OF_FIELDS: usize = 64;
/// What the survey may keep, about.
const BYTES: usize = 256 << 20;
/// The most places within fields that are surveyed, since the keys of a map can be data.
const PLACES: usize = 100_000;
const MOST_NOTES: usize = 10;

#[derive(Default)]
struct Column {
    position: usize,
    is_payload: bool,
    has_integers: bool,
    has_floats: bool,
    has_text: bool,
    has_marks: bool,
    /// The first line on which a value became text, or stopped being that.
    retyped: Option<u64>,
    /// The first line with an integer that no float equals.
    huge: Option<u64>,
}

#[derive(Default)]
struct Type {
    tags: HashSet<String>,
    columns: HashMap<String, Column>,
    sets_of_fields: HashSet<u64>,
}

#[derive(Default)]
pub struct Survey {
    types: HashMap<String, Type>,
    /// The hashes of the places that have a float.
    floats: HashSet<u64>,
    hasher: RandomState,
    bytes: usize,
}

impl Survey {
    /// A whole record is never changed, but later ones of its type get its tags and payload fields.
    pub fn add(
        &mut self,
        line: u64,
        draft: &Draft,
        is_whole: bool,
        rules: &Rules,
    ) -> Result<(), String> {
        let known = self.types.entry_ref(&draft.type_name).or_insert_with(|| {
            self.bytes += 512;
            Type::default()
        });
        for tag in &draft.tags {
            known.tags.get_or_insert_with(tag, |tag| {
                self.bytes += 64 + tag.len();
                tag.clone()
            });
        }
        let mut set = 0_u64;
        for DraftField { name, is_payload, value, is_retyped } in &draft.fields {
            let position = known.columns.len();
            let column = known.columns.entry_ref(name).or_insert_with(|| {
                self.bytes += 128 + name.len();
                Column { position, ..Column::default() }
            });
            column.is_payload |= is_payload;
            if is_whole {
                continue;
            }
            let place = self.hasher.hash_one((&draft.type_name, name));
            set = set.wrapping_add(place);
            column.retyped =
                column.retyped.or((*is_retyped && !rules.text.contains(name)).then_some(line));
            column.note(line, value);
            walk(&mut &value[..], Some(place), &self.hasher, &mut |at, item| {
                if matches!(item, Item::Float(_))
                    && (at == Some(place) || self.floats.len() < PLACES)
                {
                    self.floats.extend(at);
                }
            });
        }
        if !is_whole && known.sets_of_fields.len() <= SETS_OF_FIELDS {
            known.sets_of_fields.insert(set);
        }
        if self.types.len() > rules.limits.types {
            Err(space_core::Error::limit("types", rules.limits.types).to_string())
        } else if self.bytes > BYTES {
            Err("the file has millions of different names of fields; put keys that are data in a map".to_owned())
        } else {
            Ok(())
        }
    }

    /// Makes a record like the others of its type, as far as that loses nothing.
    pub fn settle(&self, draft: &mut Draft, rules: &Rules) {
        let Some(known) = self.types.get(&draft.type_name) else { return };
        draft.tags.extend(known.tags.iter().cloned());
        for DraftField { name, value, .. } in &mut draft.fields {
            let (place, mut settled) =
                (self.hasher.hash_one((&draft.type_name, &*name)), Vec::with_capacity(value.len()));
            walk(&mut &value[..], Some(place), &self.hasher, &mut |at, item| {
                let float =
                    exact_float(item).filter(|_| at.is_some_and(|at| self.floats.contains(&at)));
                float.map_or(item, Item::Float).write(&mut settled);
            });
            *value = settled.into();
        }
        if known.is_padded(rules) {
            let given: HashSet<_> = draft.fields.iter().map(|field| &*field.name).collect();
            let absent = known.columns.keys().filter(|name| !given.contains(name.as_str()));
            let absent: Vec<_> = absent.map(|name| DraftField::null(name)).collect();
            drop(given);
            draft.fields.extend(absent);
        }
        let column = |field: &DraftField| known.columns.get(&field.name);
        draft.fields.sort_by_cached_key(|field| column(field).map(|column| column.position));
        draft.fields.iter_mut().for_each(|field| {
            field.is_payload |= column(field).is_some_and(|column| column.is_payload)
        });
    }

    pub fn has_field(&self, name: &str) -> bool {
        self.types.values().any(|known| known.columns.contains_key(name))
    }

    pub fn notes(&self, is_exact: bool, rules: &Rules) -> Vec<String> {
        let mut notes = Vec::new();
        for (type_name, known) in &self.types {
            if known.is_padded(rules) && !is_exact {
                notes.push(format!("entries of `{type_name}` have null for the fields that they lack, since each of their many sets of fields would count as a type"));
            }
            let about = |(name, column): (&String, &Column)| {
                Some(format!(
                    "the field `{name}` of `{type_name}` {}",
                    column.remark(name, is_exact)?
                ))
            };
            notes.extend(known.columns.iter().filter_map(about).take(MOST_NOTES));
        }
        notes.sort_unstable();
        notes.truncate(MOST_NOTES);
        notes
    }
}

impl Type {
    fn is_padded(&self, rules: &Rules) -> bool {
        self.sets_of_fields.len() > SETS_OF_FIELDS && self.columns.len() <= rules.limits.fields
    }
}

impl Column {
    fn note(&mut self, line: u64, mut value: &[u8]) {
        match Item::read(&mut value) {
            Ok(Item::Float(_)) => self.has_floats = true,
            Ok(Item::Text(text)) if is_missing_value(text) => self.has_marks = true,
            Ok(Item::Text(_)) => self.has_text = true,
            Ok(integer @ (Item::Unsigned(_) | Item::Negative(_))) => {
                self.has_integers = true;
                self.huge = self.huge.or(exact_float(integer).is_none().then_some(line));
            }
            _ => {}
        }
    }

    fn remark(&self, name: &str, is_exact: bool) -> Option<String> {
        if let Some(line) = self.retyped {
            Some(format!(
                "has got the kind of value that the space has seen there, first on line {line}; --exact takes values as they are"
            ))
        } else if self.has_text && (self.has_integers || self.has_floats) {
            Some(format!(
                "has both numbers and text, each as it was written; a filter such as {name}:=7 says which it means, and --text {name} would make all of them text"
            ))
        } else if is_exact && self.has_integers && self.has_floats {
            Some("has both integers and floats, and a filter finds only one of the two; without --exact, all would be floats".to_owned())
        } else {
            let has_marks = self.has_marks && (self.has_integers || self.has_floats);
            self.huge
                .filter(|_| self.has_floats)
                .map(huge_integers)
                .or(has_marks.then(|| MARKS.to_owned()))
        }
    }
}

pub const MARKS: &str = "has marks such as n/a among its values; they stay text, which a program's number does not read";

pub fn huge_integers(line: u64) -> String {
    format!(
        "has floats, and integers that a float would round, first on line {line}; those stay integers, which a range of floats does not find"
    )
}

/// Shows each item of a well-formed value with the hash of its place, as the server tells places apart.
/// A map's keys have no place, since they are never changed.
fn walk(
    value: &mut &[u8],
    place: Option<u64>,
    hasher: &RandomState,
    visit: &mut impl FnMut(Option<u64>, Item<'_>),
) {
    let Ok(item) = Item::read(value) else { return };
    visit(place, item);
    match item {
        Item::Array(len) => {
            let places: [_; LAST_ELEMENT + 1] =
                std::array::from_fn(|position| Some(hasher.hash_one((place?, position))));
            (0..len).for_each(|position| {
                walk(value, places[position.min(LAST_ELEMENT)], hasher, visit)
            });
        }
        Item::Map(len) => {
            for _ in 0..len {
                let before = *value;
                walk(value, None, hasher, visit);
                let key = &before[..before.len() - value.len()];
                walk(value, place.map(|place| hasher.hash_one((place, key))), hasher, visit);
            }
        }
        _ => {}
    }
}
