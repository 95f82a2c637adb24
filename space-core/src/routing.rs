//! Which partition of a space an entry lies in.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher24;
use smallvec::SmallVec;

use crate::codec::{NULL, Values};
use crate::condition::EncodedTemplate;
use crate::dead_letter::DeadLetter;
use crate::entry::Entry;
use crate::error::Error;
use crate::lists::at_most;
use crate::raw_entry::RawEntry;
use crate::shape::{DEAD_LETTER, Family, Name};
use crate::space_id::SpaceId;

pub const CHUNKS: usize = 4096;
pub const MAX_PARTITIONS: usize = 256;

/// One of the parts into which all routing values fall. A partition owns whole chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk(u16);

impl Chunk {
    /// Stored entries lie by this, so it must never change. It ignores the type, so that equal
    /// values of different types lie together.
    #[inline]
    pub fn of(encoded_value: &[u8]) -> Self {
        Self((SipHasher24::new().hash(encoded_value) % CHUNKS as u64) as u16)
    }
}

/// A partition's place in the map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PartitionIndex(pub u8);

impl PartitionIndex {
    /// It makes the rules, and has all types that are not routed.
    pub const HOME: Self = Self(0);
}

/// How the entries of one type are spread. A type's rule never changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    /// All lie at home.
    Unrouted,
    /// Each lies by the value of this field. One that lacks it lies with those that have `None`.
    By(Name),
}

impl Rule {
    /// `None` unless the rule has a field.
    #[inline]
    pub fn value_of<'a>(&self, entry: &'a RawEntry) -> Option<&'a [u8]> {
        let Self::By(field) = self else { return None };
        let position = entry.shape().position(field);
        Some(position.and_then(|position| Values(entry.body()).nth(position)).unwrap_or(NULL))
    }

    /// The routing values that a match can have. `None` if it can have any, or the rule has no field.
    #[inline]
    pub fn values_of<'a>(&self, template: &'a EncodedTemplate) -> Option<SmallVec<[&'a [u8]; 2]>> {
        let Self::By(field) = self else { return None };
        let (_, condition) = template.named_conditions().find(|(name, _)| *name == &**field)?;
        let value = condition.test.value()?;
        Some(
            [value]
                .into_iter()
                .chain(Some(NULL).filter(|null| condition.or_absent && *null != value))
                .collect(),
        )
    }
}

/// The one type whose rule says where a template's matches lie. A dead letter lies where its job did.
#[inline]
pub fn ruling_type(template: &EncodedTemplate) -> Option<&str> {
    match template.selector.scope.family() {
        Family::Type(name) if name != DEAD_LETTER => Some(name),
        _ => None,
    }
}

/// The entry whose rule and value say where this one lies: for a dead letter, its job.
#[inline]
pub fn placed_as(entry: &RawEntry) -> Cow<'_, RawEntry> {
    let letter =
        (entry.type_name() == DEAD_LETTER).then(|| DeadLetter::from_raw(entry).ok()).flatten();
    letter.map_or(Cow::Borrowed(entry), |letter| Cow::Owned(letter.entry))
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition {
    pub space: SpaceId,
    /// Several for a cluster.
    #[serde(deserialize_with = "at_most::<64, _, _>")]
    pub addresses: Vec<String>,
}

/// Who owns which chunk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "UncheckedMap")]
pub struct PartitionMap {
    /// Rises whenever a chunk changes its owner.
    generation: u64,
    partitions: Vec<Partition>,
    owners: Vec<PartitionIndex>,
}

#[derive(Deserialize)]
struct UncheckedMap {
    generation: u64,
    #[serde(deserialize_with = "at_most::<MAX_PARTITIONS, _, _>")]
    partitions: Vec<Partition>,
    #[serde(deserialize_with = "at_most::<CHUNKS, _, _>")]
    owners: Vec<PartitionIndex>,
}

impl TryFrom<UncheckedMap> for PartitionMap {
    type Error = Error;

    fn try_from(
        UncheckedMap { generation, partitions, owners }: UncheckedMap,
    ) -> Result<Self, Error> {
        let has_owners = owners.len() == CHUNKS
            && owners.iter().all(|owner| usize::from(owner.0) < partitions.len());
        if !has_owners || partitions.len() > MAX_PARTITIONS {
            return Err(Error::invalid(format_args!(
                "a space has 1 to {MAX_PARTITIONS} partitions, and each chunk an owner"
            )));
        }
        Ok(Self { generation, partitions, owners })
    }
}

impl PartitionMap {
    /// Deals the chunks out in turn.
    pub fn even(generation: u64, partitions: Vec<Partition>) -> Result<Self, Error> {
        let owner = |chunk: usize| Some(PartitionIndex(chunk.checked_rem(partitions.len())? as u8));
        UncheckedMap { generation, owners: (0..CHUNKS).map_while(owner).collect(), partitions }
            .try_into()
    }

    /// The same with other addresses for one partition. `None` if that changes nothing.
    pub fn relocated(&self, moved: &Partition) -> Option<Self> {
        let position = usize::from(self.index_of(moved.space)?.0);
        let is_new = !moved.addresses.is_empty() && self.partitions[position] != *moved;
        let mut map = is_new.then(|| self.clone())?;
        map.partitions[position] = moved.clone();
        Some(map)
    }

    /// Whether both send each entry to the same partition, wherever that is reached.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let spaces =
            |map: &Self| Vec::from_iter(map.partitions.iter().map(|partition| partition.space));
        self.generation == other.generation && spaces(self) == spaces(other)
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn partitions(&self) -> &[Partition] {
        &self.partitions
    }

    pub fn indexes(&self) -> impl Iterator<Item = PartitionIndex> + Clone + use<> {
        (0..=u8::MAX).take(self.partitions.len()).map(PartitionIndex)
    }

    pub fn home(&self) -> SpaceId {
        self.partitions[0].space
    }

    pub fn index_of(&self, space: SpaceId) -> Option<PartitionIndex> {
        self.indexes().find(|index| self.partitions[usize::from(index.0)].space == space)
    }

    #[inline]
    pub fn owner_of(&self, encoded_value: &[u8]) -> PartitionIndex {
        self.owners[usize::from(Chunk::of(encoded_value).0)]
    }

    #[inline]
    pub fn place_of(&self, entry: &RawEntry, rule: &Rule) -> PartitionIndex {
        rule.value_of(entry).map_or(PartitionIndex::HOME, |value| self.owner_of(value))
    }

    /// Where a template's matches can lie, or `None` for anywhere. The rule is that of its `ruling_type`.
    #[inline]
    pub fn places_of(
        &self,
        template: &EncodedTemplate,
        rule: Option<&Rule>,
    ) -> Option<SmallVec<[PartitionIndex; 2]>> {
        match rule? {
            Rule::Unrouted => Some([PartitionIndex::HOME].into_iter().collect()),
            rule => Some(
                rule.values_of(template)?.into_iter().map(|value| self.owner_of(value)).collect(),
            ),
        }
    }
}
