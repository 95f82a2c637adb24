//! Shared descriptions that are cheap to clone, hash and compare.

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A value with its encoding and a keyed hash of that, both computed once.
pub struct Keyed<T: 'static>(Pointer<T>);

enum Pointer<T: 'static> {
    Counted(Arc<Inner<T>>),
    Permanent(&'static Inner<T>),
}

struct Inner<T> {
    value: T,
    encoded: Box<[u8]>,
    hash: u64,
}

impl<T: Serialize> Keyed<T> {
    /// Encodes and hashes `value`.
    pub fn new(value: T) -> Self {
        let encoded = postcard::to_stdvec(&value).expect("descriptions hold only names and lists");
        let hash = KEY.hash_one(&encoded);
        Self(Pointer::Counted(Arc::new(Inner { value, encoded: encoded.into(), hash })))
    }
}

impl<T> Keyed<T> {
    /// Keeps it for good, which suits what is made once for each Rust type. Clones then count
    /// nothing, so threads that share it do not fight over a cache line.
    pub fn permanent(self) -> Self {
        match self.0 {
            Pointer::Counted(inner) => Self(Pointer::Permanent(Box::leak(Box::new(inner)))),
            Pointer::Permanent(_) => self,
        }
    }

    /// Quicker than `==`, but false for an equal one that was made apart.
    #[inline]
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        std::ptr::eq(self.inner(), other.inner())
    }

    #[inline]
    fn inner(&self) -> &Inner<T> {
        match &self.0 {
            Pointer::Counted(inner) => inner,
            Pointer::Permanent(inner) => inner,
        }
    }

    /// The value in postcard's encoding.
    pub fn encoded(&self) -> &[u8] {
        &self.inner().encoded
    }
}

impl<T> Clone for Keyed<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self(match &self.0 {
            Pointer::Counted(inner) => Pointer::Counted(Arc::clone(inner)),
            Pointer::Permanent(inner) => Pointer::Permanent(inner),
        })
    }
}

impl<T> Deref for Keyed<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.inner().value
    }
}

impl<T> PartialEq for Keyed<T> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.is_same(other) || self.encoded() == other.encoded()
    }
}

impl<T> Eq for Keyed<T> {}

impl<T> Hash for Keyed<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.inner().hash);
    }
}

impl<T: fmt::Debug> fmt::Debug for Keyed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner().value.fmt(f)
    }
}

impl<T: Serialize> Serialize for Keyed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.inner().value.serialize(serializer)
    }
}

impl<'de, T: Serialize + Deserialize<'de>> Deserialize<'de> for Keyed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self::new)
    }
}
