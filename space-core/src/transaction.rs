//! The ids, states and errors of transactions.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::ser::SerializeStruct;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::ids::{LeaseId, Level, MAX_TRANSACTION_DEPTH};
use crate::lists::at_most;
use crate::space_id::SpaceId;
use crate::transaction_key::{KeySeed, TransactionKey};

/// Names a transaction and its ancestors.
///
/// Serialize it, or put it in an entry, to let another process work under the transaction. What is
/// serialized stays readable by every later release.
///
/// In a space that has named tokens, entries and formats such as JSON also get a key, which another
/// token needs. Formats such as bincode have no room for it. Ids are equal whether they have it or not.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct TransactionId(Arc<Levels>);

#[derive(Clone, Deserialize)]
struct Levels {
    own: Level,
    /// The top-level transaction comes first.
    #[serde(deserialize_with = "at_most::<MAX_TRANSACTION_DEPTH, _, _>")]
    ancestors: Vec<Level>,
    #[serde(skip)]
    key: Key,
}

#[derive(Clone, Copy, Default)]
enum Key {
    #[default]
    Unknown,
    /// Programs may compare serialized ids, so those change only where a key can be needed.
    /// Most keys never are, and so are not even worked out.
    Withheld(KeySeed),
    Shown(TransactionKey),
}

/// What a format that names its fields holds.
#[derive(Deserialize)]
#[serde(rename = "Levels")]
struct LevelsAndKey {
    own: Level,
    #[serde(deserialize_with = "at_most::<MAX_TRANSACTION_DEPTH, _, _>")]
    ancestors: Vec<Level>,
    #[serde(default)]
    key: Option<TransactionKey>,
}

impl Serialize for TransactionId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let key = match self.0.key {
            Key::Shown(key) if serializer.is_human_readable() => Some(key),
            _ => None,
        };
        let mut levels = serializer.serialize_struct("Levels", 2 + usize::from(key.is_some()))?;
        levels.serialize_field("own", &self.0.own)?;
        levels.serialize_field("ancestors", &self.0.ancestors)?;
        if key.is_some() {
            levels.serialize_field("key", &key)?;
        }
        levels.end()
    }
}

impl<'de> Deserialize<'de> for TransactionId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return Levels::deserialize(deserializer).map(|levels| Self(Arc::new(levels)));
        }
        let LevelsAndKey { own, ancestors, key } = LevelsAndKey::deserialize(deserializer)?;
        Ok(Self(Arc::new(Levels { own, ancestors, key: key.map_or(Key::Unknown, Key::Shown) })))
    }
}

impl PartialEq for Levels {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.own == other.own && self.ancestors == other.ancestors
    }
}

impl Eq for Levels {}

impl Hash for Levels {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.own, &self.ancestors).hash(state);
    }
}

impl TransactionId {
    /// The enclosing transaction, or `None` at the top level.
    pub fn parent(&self) -> Option<Self> {
        let (own, ancestors) = self.0.ancestors.split_last()?;
        Some(Self(Arc::new(Levels { own: *own, ancestors: ancestors.to_vec(), key: Key::Unknown })))
    }

    /// The space that manages the transaction.
    #[inline]
    pub fn manager(&self) -> SpaceId {
        self.0.own.manager
    }

    #[doc(hidden)]
    pub fn new(manager: SpaceId, lease: LeaseId, parent: Option<&Self>) -> Self {
        let ancestors =
            parent.into_iter().flat_map(|parent| parent.0.ancestors.iter().chain([&parent.0.own]));
        Self(Arc::new(Levels {
            own: Level { manager, lease },
            ancestors: ancestors.copied().collect(),
            key: Key::Unknown,
        }))
    }

    #[doc(hidden)]
    #[inline]
    pub fn with_key_from(mut self, seed: KeySeed) -> Self {
        Arc::make_mut(&mut self.0).key = Key::Withheld(seed);
        self
    }

    #[doc(hidden)]
    pub fn showing_key(mut self) -> Self {
        if let Key::Withheld(seed) = self.0.key {
            Arc::make_mut(&mut self.0).key = Key::Shown(seed.key_of(self.lease()));
        }
        self
    }

    /// Its key, unless that comes from this seed.
    #[doc(hidden)]
    #[inline]
    pub fn key_unless_from(&self, own: KeySeed) -> Option<TransactionKey> {
        match self.0.key {
            Key::Unknown => None,
            Key::Withheld(seed) => (seed.0 != own.0).then(|| seed.key_of(self.lease())),
            Key::Shown(key) => (key != own.key_of(self.lease())).then_some(key),
        }
    }

    #[doc(hidden)]
    #[inline]
    pub fn level(&self) -> Level {
        self.0.own
    }

    #[doc(hidden)]
    #[inline]
    pub fn is_top_level(&self) -> bool {
        self.0.ancestors.is_empty()
    }

    #[doc(hidden)]
    #[inline]
    pub fn top_level(&self) -> Level {
        *self.0.ancestors.first().unwrap_or(&self.0.own)
    }

    /// The manager of each level, from the top down to its own.
    #[doc(hidden)]
    pub fn managers(&self) -> impl Iterator<Item = SpaceId> {
        self.0.ancestors.iter().chain([&self.0.own]).map(|level| level.manager)
    }

    #[doc(hidden)]
    pub fn is_within(&self, ancestor: &Self) -> bool {
        self.0.ancestors.contains(&ancestor.0.own)
    }

    #[doc(hidden)]
    #[inline]
    pub fn lease(&self) -> LeaseId {
        self.0.own.lease
    }
}

/// A short form for messages. Serialize the id to pass it on.
impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let LeaseId { epoch, serial } = self.0.own.lease;
        write!(f, "{:08x}-{}", epoch.0 as u32, serial.0)
    }
}

impl fmt::Debug for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TransactionId({self})")
    }
}

/// Where a transaction stands, as its manager sees it (TX.2.7).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TransactionState {
    /// Operations can be done under it.
    Active,
    /// A commit has been asked for, and is not yet decided.
    Voting,
    /// It committed. A child's work still depends on its ancestors.
    Committed,
    /// It aborted.
    Aborted,
}

/// Why a transaction aborted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum AbortCause {
    /// Someone aborted it, cancelled its lease, or dropped its creator's last handle.
    #[error("it was aborted or dropped")]
    Requested,
    /// Its lease ran out.
    #[error("its lease expired")]
    Expired,
    /// An ancestor aborted, or committed without waiting for it.
    #[error("an enclosing transaction ended first")]
    AncestorEnded,
    /// It was the youngest in a cycle of waits.
    #[error("it was aborted to break a deadlock")]
    Deadlock,
    /// A client that had not acknowledged an entry taken under it is gone.
    #[error("a client that was using it is gone")]
    ClientGone,
    /// The server restarted, or the cluster changed its leader, while it was open.
    #[error("a restart of the server, or a change of leader, aborted it")]
    Restart,
    /// A participant voted against it.
    #[error("a participant voted to abort")]
    Vetoed,
    /// A participant lost its part of the work.
    #[error("a participant lost its part of the work")]
    ParticipantCrashed,
    /// A participant did not vote in time, or the parent's manager did not answer.
    #[error("a participant or the parent's manager did not answer in time")]
    NoVote,
    /// The parent would not take over its participants.
    #[error("its parent could not take over its participants")]
    NotPromoted,
    /// Its manager, or a child's, stayed out of reach or had no record of it.
    #[error("a manager stayed out of reach, or had no record of it")]
    ManagerLost,
    /// Its manager said so when it was asked.
    #[error("its manager aborted it")]
    ByManager,
    /// An operator forced it.
    #[error("an operator forced it to abort")]
    Forced,
}

/// Why a transaction does not allow a call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum TransactionError {
    /// The manager has no record of the transaction.
    #[error(
        "the transaction is unknown: it ended too long ago, or the server has lost its state; begin a new one"
    )]
    Unknown,

    /// The transaction takes no more work.
    #[error("cannot work under the transaction: {cause}")]
    #[non_exhaustive]
    CannotJoin {
        /// Why not.
        #[serde(deserialize_with = "printable")]
        cause: String,
    },

    /// The transaction aborted instead.
    #[error("cannot commit the transaction: {cause}; begin a new one")]
    #[non_exhaustive]
    CannotCommit {
        /// What aborted it.
        cause: AbortCause,
    },

    /// The transaction has committed.
    #[error("cannot abort the transaction: it has committed")]
    CannotAbort,

    /// The transaction was aborted to break a cycle of waits for locks.
    #[error(
        "deadlock: {}, so the first was aborted; try it again. Lock entries in one order, and read with `.exclusive()` what you will take",
        describe_cycle(cycle)
    )]
    #[non_exhaustive]
    Deadlock {
        /// Each waits for the next, and the last for the first, which is the one aborted.
        cycle: Vec<TransactionId>,
    },

    /// The participant does not support nested transactions.
    #[error(
        "the participant cannot join a nested transaction; join the top-level one, or override `can_nest`"
    )]
    CannotNest,

    /// A participant joined again with another crash count, so the transaction has aborted.
    #[error(
        "a participant has crashed since it joined, so the transaction aborted; begin a new one"
    )]
    CrashCount,

    /// The outcome is decided, but not every participant had acted on it when the wait ended.
    #[error("the transaction has {}, but not every participant has confirmed that yet; they are still being told", if *committed { "committed" } else { "aborted" })]
    #[non_exhaustive]
    TimeoutExpired {
        /// Whether it committed.
        committed: bool,
    },
}

/// Constructors for the other crates of this project.
#[doc(hidden)]
impl TransactionError {
    pub fn cannot_join(cause: impl fmt::Display) -> Self {
        Self::CannotJoin { cause: cause.to_string() }
    }

    pub fn cannot_commit(cause: AbortCause) -> Self {
        Self::CannotCommit { cause }
    }

    pub fn timeout_expired(committed: bool) -> Self {
        Self::TimeoutExpired { committed }
    }

    pub fn deadlock(cycle: Vec<TransactionId>) -> Self {
        Self::Deadlock { cycle }
    }
}

fn describe_cycle(cycle: &[TransactionId]) -> String {
    let names: Vec<_> = cycle.iter().chain(cycle.first()).map(ToString::to_string).collect();
    format!("transaction {}", names.join(" waits for "))
}

fn printable<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    String::deserialize(deserializer).map(|text| crate::text::printable(&text))
}
