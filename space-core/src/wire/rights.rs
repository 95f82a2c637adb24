//! Named tokens, and what each allows.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::lists::at_most;
use crate::shape::Name;
use crate::shape_checks::check_name;

/// The most that one token can have, counting each verb with each pattern.
pub const MAX_RIGHTS: usize = 256;
const MAX_TOKEN_NAME_BYTES: usize = 64;

/// Tells named tokens apart. One that is made again under the same name has another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TokenId(pub u64);

/// The SHA-256 of a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TokenDigest(pub [u8; 32]);

/// All that a server learns of a named token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenDefinition {
    pub name: String,
    pub digest: TokenDigest,
    #[serde(deserialize_with = "at_most::<MAX_RIGHTS, _, _>")]
    pub rights: Vec<Right>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verb {
    Read,
    Write,
    /// It includes reading, since a take can be undone.
    Take,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Right {
    pub verb: Verb,
    /// A type's name, or the start of names and a `*`.
    pub pattern: Name,
}

impl Verb {
    fn parse(word: &str) -> Option<Self> {
        let all = [Self::Read, Self::Write, Self::Take];
        all.into_iter().find(|verb| word.trim().eq_ignore_ascii_case(verb.word()))
    }

    fn word(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Take => "take",
        }
    }
}

impl fmt::Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())
    }
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.verb, self.pattern)
    }
}

impl Right {
    /// Reads `VERBS:PATTERNS`, as in `read,take:Job,mail.*`.
    pub fn parse_all(text: &str) -> Result<Vec<Self>, Error> {
        let refuse = |why: &str| Error::invalid(format_args!("`{text}` is no right: {why}"));
        let (verbs, patterns) = text.split_once(':').ok_or_else(|| {
            refuse("write verbs, a colon and a type, as in take:Job or read,write:mail.*")
        })?;
        let verbs: Option<Vec<_>> = verbs.split(',').map(Verb::parse).collect();
        let verbs = verbs.ok_or_else(|| refuse("the verbs are read, write and take"))?;
        let mut rights = Vec::new();
        for pattern in patterns.split(',').map(str::trim) {
            let has_verb = |word: &str| {
                word.split_once(':').is_some_and(|(verb, rest)| {
                    Verb::parse(verb).is_some() && !rest.starts_with(':')
                })
            };
            if pattern.split(' ').any(has_verb) {
                return Err(refuse("give each group of verbs as an argument of its own"));
            }
            rights.extend(verbs.iter().map(|&verb| Self { verb, pattern: pattern.into() }));
        }
        rights.iter().try_for_each(Self::check)?;
        Ok(rights)
    }

    /// What names begin with, unless the pattern is a whole name.
    pub fn prefix(&self) -> Option<&str> {
        self.pattern.strip_suffix('*')
    }

    fn check(&self) -> Result<(), Error> {
        check_name("type", &self.pattern)?;
        if self.prefix().unwrap_or(&self.pattern).contains('*') {
            return Err(Error::invalid(format_args!(
                "`{self}` is no right: a `*` can only stand at the end"
            )));
        }
        Ok(())
    }
}

impl TokenDefinition {
    pub fn check(&self) -> Result<(), Error> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._@".contains(c);
        if !(1..=MAX_TOKEN_NAME_BYTES).contains(&self.name.len())
            || !self.name.chars().all(is_allowed)
        {
            return Err(Error::invalid(format_args!(
                "a token's name has 1 to {MAX_TOKEN_NAME_BYTES} letters, digits, or any of -._@"
            )));
        } else if !(1..=MAX_RIGHTS).contains(&self.rights.len()) {
            return Err(Error::invalid(format_args!(
                "a token has 1 to {MAX_RIGHTS} rights, such as take:Job"
            )));
        }
        self.rights.iter().try_for_each(Right::check)
    }
}
