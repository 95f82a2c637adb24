//! What a program can keep of a lease: its id, and its place among all writes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::Error;
use crate::ids::{self, Epoch, Serial};

/// Names a lease, so that another program, or a later run of this one, can renew or cancel it.
///
/// It stays good through restarts and failovers. It is printed, parsed and serialized as text, and
/// so can be a field of an entry or a column of a table. That text stays readable by every later release.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LeaseId(ids::LeaseId);

/// A number that is greater for each entry than for all that were written to its space before it.
/// In a space with partitions, that holds only among entries of one routing value, or of one type that has none.
///
/// The holder of a lock sends its fence along with its requests. Whoever gets them refuses a lower one
/// than it has seen, and so shuts out an earlier holder that has lost the lock without knowing.
///
/// It is printed, parsed and serialized as 32 hexadecimal digits, which sort as the fences do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fence(u128);

#[doc(hidden)]
impl LeaseId {
    pub fn __new(id: ids::LeaseId) -> Self {
        Self(id)
    }

    pub fn __parts(self) -> ids::LeaseId {
        self.0
    }

    /// A crash can lose the count of serials, but each run has a greater epoch.
    pub fn __fence(self) -> Fence {
        Fence(u128::from(self.0.epoch.0) << 64 | u128::from(self.0.serial.0))
    }
}

impl From<Fence> for u128 {
    fn from(fence: Fence) -> Self {
        fence.0
    }
}

fn hexadecimal(text: &str, digits: usize) -> Option<u128> {
    let is_whole = text.len() == digits && text.bytes().all(|digit| digit.is_ascii_hexdigit());
    u128::from_str_radix(text, 16).ok().filter(|_| is_whole)
}

impl fmt::Display for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.0.epoch.0, self.0.serial.0)
    }
}

impl FromStr for LeaseId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let id = text.split_once('-').and_then(|(epoch, serial)| {
            let epoch = Epoch(hexadecimal(epoch, 16)?.try_into().ok()?);
            Some(ids::LeaseId { epoch, serial: Serial(serial.parse().ok()?) })
        });
        id.map(Self).ok_or_else(|| {
            Error::invalid("a lease's id is 16 hexadecimal digits, a hyphen and a number")
        })
    }
}

impl fmt::Display for Fence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for Fence {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        hexadecimal(text, 32)
            .map(Self)
            .ok_or_else(|| Error::invalid("a fence is 32 hexadecimal digits"))
    }
}

macro_rules! as_text {
    ($($name:ident),*) => {$(
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({self})", stringify!($name))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

as_text!(LeaseId, Fence);
