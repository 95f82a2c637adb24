//! A scope as a server narrows it for a token that may see only some types.

use serde::{Deserialize, Serialize};

use super::names::{Family, Name, Shape};
use super::patterns::Patterns;
use crate::codec::{Scalar, Values};

/// The type of dead letters. Rights on one go by the type of its job.
pub const DEAD_LETTER: &str = "space.DeadLetter";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restriction {
    pub within: Within,
    /// The types that can match.
    pub matched: Patterns,
    /// For a template with groups: the types that can hold up a group. Dead letters have no part in those.
    pub grouped: Option<Patterns>,
}

/// What the template was for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Within {
    Any,
    Tag(Name),
    DeadLetters,
}

impl Restriction {
    pub(crate) fn family(&self) -> Family<'_> {
        match &self.within {
            Within::Any => Family::Any,
            Within::Tag(tag) => Family::Tag(tag),
            Within::DeadLetters => Family::Type(DEAD_LETTER),
        }
    }

    pub(crate) fn admits(&self, shape: &Shape) -> bool {
        self.family().admits(shape)
            && match (&*shape.name, &self.grouped) {
                (DEAD_LETTER, grouped) => grouped.is_none(),
                (name, None) => self.matched.admits(name),
                (name, Some(grouped)) => self.matched.admits(name) && grouped.admits(name),
            }
    }

    pub(crate) fn hides(&self, shape: &Shape, body: &[u8]) -> bool {
        *shape.name == *DEAD_LETTER && !self.matched.admits(governing_type(shape, body))
    }
}

/// The type that a dead letter names. `None` for any other entry.
#[inline]
pub fn type_of_dead_job<'a>(shape: &Shape, body: &'a [u8]) -> Option<&'a str> {
    if *shape.name != *DEAD_LETTER {
        return None;
    }
    match Scalar::read(Values(body).nth(shape.position("type_name")?)?)? {
        Scalar::Text(name) => Some(name),
        _ => None,
    }
}

/// The type whose rights apply to an entry.
#[inline]
pub fn governing_type<'a>(shape: &'a Shape, body: &'a [u8]) -> &'a str {
    type_of_dead_job(shape, body).unwrap_or(&shape.name)
}
