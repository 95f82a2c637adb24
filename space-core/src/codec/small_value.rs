//! An encoded value in a template.

use std::hash::{Hash, Hasher};
use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;

/// Most are short enough to need no allocation.
#[derive(Debug, PartialEq, Eq)]
pub struct Value(SmallVec<[u8; 16]>);

impl From<&[u8]> for Value {
    fn from(encoded: &[u8]) -> Self {
        Self(SmallVec::from_slice(encoded))
    }
}

impl Deref for Value {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// `SmallVec` itself would clone and serialize byte by byte.
impl Clone for Value {
    fn clone(&self) -> Self {
        self[..].into()
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Self::from)
    }
}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self[..].hash(state);
    }
}
