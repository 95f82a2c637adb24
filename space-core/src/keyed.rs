//! Shared descriptions that are cheap to clone, hash and compare.

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A value with its encoding and a keyed hash of that, both computed once.
pub struct Keyed<T>(Arc<Inner<T>>);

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
        Self(Arc::new(Inner { value, encoded: encoded.into(), hash }))
    }
}

impl<T> Keyed<T> {
    /// The value in postcard's encoding.
    pub fn encoded(&self) -> &[u8] {
        &self.0.encoded
    }
}

impl<T> Clone for Keyed<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Keyed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl<T> PartialEq for Keyed<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.encoded() == other.encoded()
    }
}

impl<T> Eq for Keyed<T> {}

impl<T> Hash for Keyed<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl<T: fmt::Debug> fmt::Debug for Keyed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.value.fmt(f)
    }
}

impl<T: Serialize> Serialize for Keyed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.value.serialize(serializer)
    }
}

impl<'de, T: Serialize + Deserialize<'de>> Deserialize<'de> for Keyed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self::new)
    }
}
