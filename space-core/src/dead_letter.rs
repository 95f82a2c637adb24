//! What becomes of a job that cannot be done.

use space_derive::Entry;

use crate::raw_entry::RawEntry;

/// A job that workers have given up on. It is an ordinary entry, and stays until it is taken.
#[derive(Entry, Clone, Debug, PartialEq)]
#[entry(name = "space.DeadLetter")]
#[non_exhaustive]
pub struct DeadLetter {
    /// The job's type.
    pub type_name: String,
    /// How often it was started.
    pub attempts: u32,
    /// Why the last attempt failed.
    pub error: String,
    /// The job itself. Written again, it starts with no attempts.
    #[entry(payload)]
    pub entry: RawEntry,
}

impl DeadLetter {
    #[doc(hidden)]
    pub fn new(entry: RawEntry, attempts: u32, error: String) -> Self {
        Self { type_name: entry.type_name().to_owned(), attempts, error, entry }
    }
}
