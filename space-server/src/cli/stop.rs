//! Why a command ends early.

pub(super) enum Stop {
    NoMatch,
    /// A conditional write has found one.
    HasMatch,
    /// Whoever reads the output has had enough.
    PipeClosed,
    Failed(String),
}

impl<E: std::fmt::Display> From<E> for Stop {
    fn from(cause: E) -> Self {
        Self::Failed(cause.to_string())
    }
}

pub(super) type Outcome<T = ()> = Result<T, Stop>;
