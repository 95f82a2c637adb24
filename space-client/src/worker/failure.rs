//! Why an attempt has not succeeded, and how the server is told.

use std::any::Any;
use std::time::Duration;

use space_core::Error;
use space_core::wire::{CallOption, MAX_BLAME_BYTES, Op};

use crate::transaction::Transaction;

const NO_ROOM: &str = "refused by the limit `memory_bytes`";

/// What a job's handler fails with. `?` makes one of any error.
pub type JobError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone, Debug)]
pub(super) struct Failure {
    pub error: String,
    pub kind: FailureKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FailureKind {
    Passing,
    /// The space was full, which is not the job's fault.
    NoRoom,
    /// Another attempt would be pointless.
    Final,
    /// The job is to come back after this long, at no cost.
    Snoozed(Duration),
}

impl Failure {
    pub fn passing(error: impl Into<String>) -> Self {
        Self { error: error.into(), kind: FailureKind::Passing }
    }

    pub fn from_error(error: &(dyn std::error::Error + 'static)) -> Self {
        let causes = std::iter::successors(Some(error), |error| error.source());
        let texts: Vec<_> = causes.map(ToString::to_string).collect();
        // By its text, since anyhow and transparent wrappers hide an error's type from a downcast.
        let lacked_room = texts.iter().any(|text| text.starts_with(NO_ROOM));
        Self {
            error: texts.join(": "),
            kind: if lacked_room { FailureKind::NoRoom } else { FailureKind::Passing },
        }
    }

    pub fn from_panic(panic: &(dyn Any + Send)) -> Self {
        let message = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or_else(|| panic.downcast_ref().copied());
        Self::passing(format!("the handler panicked: {}", message.unwrap_or("no message")))
    }

    /// Tells the server, and aborts the job's transaction.
    pub async fn report(self, txn: Transaction) -> Result<(), Error> {
        let Self { mut error, kind } = self;
        error.truncate(error.floor_char_boundary(MAX_BLAME_BYTES));
        let option = match kind {
            FailureKind::NoRoom => Some(CallOption::LackedRoom),
            FailureKind::Snoozed(delay) => Some(CallOption::Snooze(delay.into())),
            FailureKind::Passing | FailureKind::Final => None,
        };
        let blame =
            Op::Blame { error, is_final: kind == FailureKind::Final, under: Some(txn.id()) };
        let blamed = txn.manager().session().call_with(blame, Vec::from_iter(option)).await;
        blamed.and(txn.abort().await)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, thiserror::Error)]
    #[error(transparent)]
    struct Wrapped(Error);

    #[test]
    fn a_lack_of_room_is_known_through_a_wrapper_that_hides_its_type() {
        let kind = |limit| Failure::from_error(&Wrapped(Error::limit(limit, 1))).kind;
        assert_eq!(
            ["memory_bytes", "types"].map(kind),
            [FailureKind::NoRoom, FailureKind::Passing]
        );
    }
}
