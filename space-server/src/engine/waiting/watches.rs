//! Templates that wait for entries, indexed so that an entry meets only those that it may match.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};

use hashbrown::HashMap;
use slab::Slab;
use smallvec::SmallVec;
use space_core::RawEntry;
use space_core::codec::Values;
use space_core::condition::EncodedTemplate;
use space_core::shape::{Name, Scope};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WatchKey(usize);

pub type WatchKeys = SmallVec<[WatchKey; 2]>;

/// One template, and all who wait with it.
#[derive(Debug)]
struct Watch<M> {
    template: EncodedTemplate,
    key: u64,
    members: BTreeSet<M>,
}

/// A set of fields that some watches in a scope are keyed by.
#[derive(Debug)]
struct KeyFields {
    names: Vec<Name>,
    watches: usize,
}

#[derive(Clone, Copy, Hash)]
enum ScopeName<'a> {
    Any,
    Type(&'a str),
    Tag(&'a str),
}

#[derive(Debug)]
pub struct Watches<M> {
    watches: Slab<Watch<M>>,
    /// Both maps have keyed hashes as their keys. A collision only costs a test of the template.
    by_key: HashMap<u64, WatchKeys>,
    by_scope: HashMap<u64, Vec<KeyFields>>,
    hasher: RandomState,
}

impl<M> Default for Watches<M> {
    fn default() -> Self {
        Self {
            watches: Slab::new(),
            by_key: HashMap::new(),
            by_scope: HashMap::new(),
            hasher: RandomState::new(),
        }
    }
}

/// The exact conditions that an entry must have a field to pass. The others cannot be in a key.
fn strict(template: &EncodedTemplate) -> impl Iterator<Item = (&str, &[u8])> {
    let conditions = template.named_conditions().filter(|(_, condition)| !condition.or_absent);
    conditions.filter_map(|(name, condition)| Some((name, condition.test.value()?)))
}

impl KeyFields {
    fn are_those_of(&self, template: &EncodedTemplate) -> bool {
        strict(template).map(|(name, _)| name).eq(self.names.iter().map(|name| &**name))
    }
}

impl<M: Ord> Watches<M> {
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    /// Whether a watch that was noted earlier, or another in its place, exists.
    pub fn contains(&self, watch: WatchKey) -> bool {
        self.watches.contains(watch.0)
    }

    pub fn template(&self, watch: WatchKey) -> &EncodedTemplate {
        &self.watches[watch.0].template
    }

    pub fn members(&self, watch: WatchKey) -> &BTreeSet<M> {
        &self.watches[watch.0].members
    }

    /// Gives each watch once, though templates may repeat.
    pub fn add_all<I: IntoIterator<Item = M>>(
        &mut self,
        templates: &[EncodedTemplate],
        members: impl Fn() -> I,
    ) -> WatchKeys {
        let mut keys: WatchKeys =
            templates.iter().map(|template| self.add(template, members())).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    fn add(
        &mut self,
        template: &EncodedTemplate,
        members: impl IntoIterator<Item = M>,
    ) -> WatchKey {
        let scope = self.scope_key(template);
        let key = self.key(scope, strict(template));
        let same_key = self.by_key.entry(key).or_default();
        if let Some(watch) =
            same_key.iter().find(|watch| self.watches[watch.0].template == *template)
        {
            self.watches[watch.0].members.extend(members);
            return *watch;
        }
        let members = members.into_iter().collect();
        let watch =
            WatchKey(self.watches.insert(Watch { template: template.clone(), key, members }));
        same_key.push(watch);
        let in_scope = self.by_scope.entry(scope).or_default();
        match in_scope.iter_mut().find(|fields| fields.are_those_of(template)) {
            Some(fields) => fields.watches += 1,
            None => in_scope.push(KeyFields {
                names: strict(template).map(|(name, _)| name.into()).collect(),
                watches: 1,
            }),
        }
        watch
    }

    pub fn remove(&mut self, watch: WatchKey, members: impl IntoIterator<Item = M>) {
        let left = &mut self.watches[watch.0].members;
        for member in members {
            left.remove(&member);
        }
        if !left.is_empty() {
            return;
        }
        let Watch { template, key, .. } = self.watches.remove(watch.0);
        let same_key = self.by_key.entry(key).or_default();
        same_key.retain(|other| *other != watch);
        if same_key.is_empty() {
            self.by_key.remove(&key);
        }
        let scope = self.scope_key(&template);
        let in_scope = self.by_scope.entry(scope).or_default();
        in_scope.retain_mut(|fields| {
            fields.watches -= usize::from(fields.are_those_of(&template));
            fields.watches > 0
        });
        if in_scope.is_empty() {
            self.by_scope.remove(&scope);
        }
    }

    /// The watches whose templates match an entry.
    pub fn matching(&self, entry: &RawEntry) -> SmallVec<[WatchKey; 4]> {
        let mut found = SmallVec::new();
        let scopes = [ScopeName::Any, ScopeName::Type(entry.type_name())]
            .into_iter()
            .chain(entry.tags().map(ScopeName::Tag));
        for scope in scopes.map(|scope| self.hasher.hash_one(scope)) {
            for fields in self.by_scope.get(&scope).into_iter().flatten() {
                let value = |name| Values(entry.body()).nth(entry.shape().position(name)?);
                let key = self.key(
                    scope,
                    fields.names.iter().map(|name| (&**name, value(name).unwrap_or_default())),
                );
                let candidates = self.by_key.get(&key).into_iter().flatten();
                found.extend(
                    candidates
                        .copied()
                        .filter(|watch| self.watches[watch.0].template.matches(entry)),
                );
            }
        }
        found
    }

    fn scope_key(&self, template: &EncodedTemplate) -> u64 {
        self.hasher.hash_one(match &*template.selector.scope {
            Scope::Any => ScopeName::Any,
            Scope::Type(name) => ScopeName::Type(name),
            Scope::Tag(tag) | Scope::Linked(tag, _) => ScopeName::Tag(tag),
        })
    }

    fn key<'a>(&self, scope: u64, fields: impl Iterator<Item = (&'a str, &'a [u8])>) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write_u64(scope);
        fields.for_each(|field| field.hash(&mut hasher));
        hasher.finish()
    }
}

/// What a waiting template counts as, with its names and its bookkeeping.
pub fn template_bytes(template: &EncodedTemplate) -> usize {
    template.size() + template.selector.encoded().len() + 512
}
