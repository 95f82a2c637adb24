//! Goes through a list or an object of JSON without holding its parts, which may be millions.

use std::fmt;

use serde::Deserializer as _;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::render::cut;

pub fn excerpt(json: &RawValue) -> String {
    let text = json.get();
    cut(text[..text.floor_char_boundary(256)].to_owned(), 60)
}

/// An element has an empty key.
struct Each<'a, F>(F, &'a mut Result<(), String>);

impl<'de, F: FnMut(String, &'de RawValue) -> Result<(), String>> Each<'_, F> {
    fn show<E: Error>(&mut self, key: String, value: &'de RawValue) -> Result<(), E> {
        *self.1 = (self.0)(key, value);
        self.1.as_ref().copied().map_err(|_| E::custom("stopped"))
    }
}

impl<'de, F: FnMut(String, &'de RawValue) -> Result<(), String>> Visitor<'de> for Each<'_, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or a list")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some((key, value)) = map.next_entry()? {
            self.show(key, value)?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        while let Some(element) = list.next_element()? {
            self.show(String::new(), element)?;
        }
        Ok(())
    }
}

/// In their order, repeated ones too.
pub fn for_each_member<'a>(
    json: &'a RawValue,
    each: impl FnMut(String, &'a RawValue) -> Result<(), String>,
) -> Result<(), String> {
    let mut stopped = Ok(());
    let parsed =
        serde_json::Deserializer::from_str(json.get()).deserialize_map(Each(each, &mut stopped));
    stopped?;
    parsed.map_err(|_| format!("{} is not a JSON object with well-formed keys", excerpt(json)))
}

pub fn for_each_element<'a>(
    json: &'a RawValue,
    mut each: impl FnMut(&'a RawValue) -> Result<(), String>,
) -> Result<(), String> {
    let mut stopped = Ok(());
    let parsed = serde_json::Deserializer::from_str(json.get())
        .deserialize_seq(Each(|_, element| each(element), &mut stopped));
    stopped?;
    parsed.map_err(|_| format!("{} is not a list", excerpt(json)))
}
