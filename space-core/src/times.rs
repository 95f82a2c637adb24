//! Reads encoded values as times, whose bytes do not sort as they do.

use std::str::FromStr;

use chrono::{DateTime, FixedOffset};
use serde::{Deserialize, Serialize};

use crate::codec::Item;

const NANOS_IN_A_SECOND: i128 = 1_000_000_000;

/// What the bounds of a range of times count, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TimeScale {
    /// The time since 1970 of a `SystemTime`, or of text as in RFC 3339.
    Instants,
    /// The length of a `Duration`.
    Durations,
}

impl TimeScale {
    /// `None` if the value is no time of this kind.
    pub fn nanos(self, mut value: &[u8]) -> Option<i128> {
        match (self, Item::read(&mut value).ok()?) {
            (Self::Instants, Item::Text(text)) => instant(text),
            (Self::Instants, Item::Map(2)) => {
                of_parts(value, "secs_since_epoch", "nanos_since_epoch")
            }
            (Self::Durations, Item::Map(2)) => of_parts(value, "secs", "nanos"),
            _ => None,
        }
    }
}

fn instant(text: &str) -> Option<i128> {
    // The second way is slower, and reads the years that RFC 3339 has no room for.
    let time = Some(text).filter(|text| text.len() <= 64).and_then(|text| {
        DateTime::parse_from_rfc3339(text).or_else(|_| DateTime::<FixedOffset>::from_str(text)).ok()
    })?;
    Some(
        i128::from(time.timestamp()) * NANOS_IN_A_SECOND
            + i128::from(time.timestamp_subsec_nanos()),
    )
}

/// The pairs of a map, in which the shorter key comes first.
fn of_parts(mut pairs: &[u8], seconds: &str, nanos: &str) -> Option<i128> {
    let mut part = |name| match (Item::read(&mut pairs).ok()?, Item::read(&mut pairs).ok()?) {
        (Item::Text(key), Item::Unsigned(count)) if key == name => {
            u64::try_from(count).ok().map(i128::from)
        }
        _ => None,
    };
    Some(part(seconds)? * NANOS_IN_A_SECOND + part(nanos)?)
}
