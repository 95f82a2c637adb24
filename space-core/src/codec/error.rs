//! Why the codec refuses a value.

use std::fmt::Display;

use crate::text::printable;

/// The deepest nesting of arrays and maps that any server can be set to accept.
pub const MAX_DEPTH: usize = 128;

/// Bounds the stack. `Option`s and newtypes recurse without adding to a value's depth.
pub(super) const MAX_RECURSION: usize = 4 * MAX_DEPTH;

/// Why a value could not be encoded or decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodecError {
    /// The value nests deeper than the codec goes.
    #[error("the value nests more than {MAX_DEPTH} levels deep")]
    TooDeep,
    /// It names a variant that the enum lacks, perhaps since a newer program has written it.
    #[error("{0}")]
    UnknownVariant(Box<str>),
    /// Any other cause.
    #[error("{0}")]
    Other(Box<str>),
}

impl CodecError {
    #[cold]
    pub(crate) fn new(cause: impl Display) -> Self {
        Self::Other(printable(&cause.to_string()).into())
    }
}

impl serde::ser::Error for CodecError {
    fn custom<T: Display>(cause: T) -> Self {
        Self::new(cause)
    }
}

impl serde::de::Error for CodecError {
    fn custom<T: Display>(cause: T) -> Self {
        Self::new(cause)
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        let in_words = serde::de::value::Error::unknown_variant(variant, expected);
        Self::UnknownVariant(printable(&in_words.to_string()).into())
    }
}
