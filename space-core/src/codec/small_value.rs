//! An encoded value in a template.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

const INLINE_BYTES: usize = 23;

/// Most are short enough to need no allocation.
#[derive(Clone)]
pub struct Value(Bytes);

/// The enums around it put their tags in this one's. If that were a byte, each move of a template or
/// a call would be split at an odd offset, and the processor would stall on every such copy.
#[derive(Clone)]
#[repr(u64)]
enum Bytes {
    Inline(Inline),
    Boxed(Box<[u8]>),
}

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Inline {
    bytes: [u8; INLINE_BYTES],
    len: u8,
}

impl From<&[u8]> for Value {
    #[inline]
    fn from(encoded: &[u8]) -> Self {
        let mut inline = [0; INLINE_BYTES];
        let Some(start) = inline.get_mut(..encoded.len()) else {
            return Self(Bytes::Boxed(encoded.into()));
        };
        start.copy_from_slice(encoded);
        Self(Bytes::Inline(Inline { bytes: inline, len: encoded.len() as u8 }))
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Inline(Inline { bytes, len }) => &bytes[..usize::from(*len)],
            Bytes::Boxed(bytes) => bytes,
        }
    }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl Eq for Value {}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self[..].fmt(f)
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
