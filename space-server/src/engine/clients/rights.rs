//! Which entries a named token may read, write and take.

use space_core::condition::EncodedTemplate;
use space_core::keyed::Keyed;
use space_core::shape::{
    DEAD_LETTER, Patterns, Restriction, Scope, Selector, Within, governing_type,
};
use space_core::wire::{Access, Failure, TokenDefinition, TokenId, Verb};
use space_core::{DeadLetter, Entry, RawEntry};

use crate::engine::cost::{spend, spend_on_bytes};

#[derive(Debug, PartialEq)]
pub struct Rights {
    id: TokenId,
    name: String,
    /// With all that it may take.
    read: Patterns,
    write: Patterns,
    take: Patterns,
}

impl Rights {
    pub(super) fn of(id: TokenId, definition: &TokenDefinition) -> Self {
        let [read, write, take] = [Verb::Read, Verb::Write, Verb::Take].map(|verb| {
            let rights = || definition.rights.iter().filter(|right| right.verb == verb);
            let names = rights().filter(|right| right.prefix().is_none());
            Patterns::new(
                names.map(|right| right.pattern.clone()).collect(),
                rights().filter_map(|right| Some(right.prefix()?.into())).collect(),
            )
        });
        Self { id, name: definition.name.clone(), read: read.union(&take), write, take }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn access(&self) -> Access {
        Access::Named(self.id)
    }

    #[inline]
    fn patterns(&self, verb: Verb) -> &Patterns {
        match verb {
            Verb::Read => &self.read,
            Verb::Write => &self.write,
            Verb::Take => &self.take,
        }
    }

    #[inline]
    pub fn allows(&self, verb: Verb, type_name: &str) -> bool {
        self.patterns(verb).admits(type_name)
    }

    pub fn reads_all(&self) -> bool {
        self.read.admits_all()
    }

    /// A refusal. `why` goes on from the token's name.
    pub fn refusal(&self, why: impl std::fmt::Display) -> Failure {
        Failure::Forbidden(format!("the token `{}` {why}", self.name))
    }

    pub fn lacks(&self, verb: Verb, pattern: &str) -> Failure {
        self.refusal(format_args!("lacks the right `{verb}:{pattern}`"))
    }

    #[inline]
    pub fn require(&self, verb: Verb, type_name: &str) -> Result<(), Failure> {
        if self.allows(verb, type_name) { Ok(()) } else { Err(self.lacks(verb, type_name)) }
    }

    #[inline]
    pub fn check_write(&self, entry: &RawEntry) -> Result<(), Failure> {
        if entry.type_name() != DEAD_LETTER || self.write.admits_all() {
            return self.require(Verb::Write, entry.type_name());
        }
        // An operator who puts it back writes whatever it holds.
        self.require(Verb::Write, governing_type(entry.shape(), entry.body()))?;
        spend_on_bytes(entry.body().len());
        match DeadLetter::from_raw(entry) {
            Ok(letter) if letter.entry.type_name() != DEAD_LETTER => {
                self.require(Verb::Write, letter.entry.type_name())
            }
            _ => Err(self.lacks(Verb::Write, "*")),
        }
    }

    /// Has a template match only what the verb is allowed on. It is refused if that could never be anything.
    #[inline]
    pub fn narrow(&self, verb: Verb, template: &mut EncodedTemplate) -> Result<(), Failure> {
        let allowed = self.patterns(verb);
        let is_grouped = template.arrangement.group.is_some();
        let (within, matched, wanted) = match &*template.selector.scope {
            _ if allowed.admits_all() => return Ok(()),
            Scope::Type(name) if **name != *DEAD_LETTER => return self.require(verb, name),
            Scope::Restricted(_) => return Err(self.lacks(verb, "*")),
            Scope::Type(_) if is_grouped => return Err(self.lacks(verb, "*")),
            Scope::Type(_) => (Within::DeadLetters, allowed.clone(), "*"),
            Scope::Any => (Within::Any, allowed.clone(), "*"),
            Scope::Tag(tag) => (Within::Tag(tag.clone()), allowed.clone(), "*"),
            Scope::Linked(tag, types) => {
                spend(types.len());
                let is_allowed = |name: &str| allowed.admits(name) && name != DEAD_LETTER;
                if !is_grouped && types.iter().all(|name| is_allowed(name)) {
                    return Ok(());
                }
                let matched = types.iter().filter(|name| is_allowed(name)).cloned().collect();
                let wanted = types.first().map_or("*", |name| name);
                (Within::Tag(tag.clone()), Patterns::new(matched, Vec::new()), wanted)
            }
        };
        if matched.is_empty() {
            return Err(self.lacks(verb, wanted));
        }
        let grouped = is_grouped.then(|| self.read.clone());
        let scope =
            Keyed::new(Scope::Restricted(Box::new(Restriction { within, matched, grouped })));
        template.selector =
            Keyed::new(Selector { scope, fields: template.selector.fields.clone(), routing: None });
        spend(16 + template.selector.encoded().len() / 16);
        Ok(())
    }
}
