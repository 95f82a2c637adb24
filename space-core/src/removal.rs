//! Why an entry has left the space.

use serde::{Deserialize, Serialize};

/// How an entry came to be gone, in an event of `removals`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Removal {
    /// A take or `remove_all` has got it, or it was a job and has become a dead letter.
    Taken,
    /// An update has put another entry in its place.
    Replaced,
    /// Its lease has run out.
    Expired,
    /// Its lease was cancelled.
    Cancelled,
}
