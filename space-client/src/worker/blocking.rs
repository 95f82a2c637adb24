//! Runs a handler on a thread that may block.

use std::panic::resume_unwind;
use std::sync::PoisonError;

use space_core::{Error, RawEntry, Writable};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::attempt::Attempt;
use super::failure::JobError;

/// What a blocking handler returns. Not any iterator: a `Result` is one, and its error would pass for a success.
#[diagnostic::on_unimplemented(
    message = "a blocking handler cannot return `{Self}`",
    note = "return `()`, or entries to write: `[entry]`, `Some(entry)` or a `Vec`",
    note = "if this is a `Result`, a `?` is missing"
)]
pub trait Results {
    fn into_entries(self) -> Result<Vec<RawEntry>, Error>;
}

impl Results for () {
    fn into_entries(self) -> Result<Vec<RawEntry>, Error> {
        Ok(Vec::new())
    }
}

macro_rules! collections {
    ($([$($more:tt)*] $collection:ty),*) => {$(
        impl<E: Writable, $($more)*> Results for $collection {
            fn into_entries(self) -> Result<Vec<RawEntry>, Error> {
                self.into_iter().map(|entry| entry.to_raw()).collect()
            }
        }
    )*};
}

collections!([const N: usize] [E; N], [] Option<E>, [] Vec<E>);

pub(super) async fn run_on_a_thread(
    attempt: Attempt,
    work: impl FnOnce() -> Result<Vec<RawEntry>, JobError> + Send + 'static,
) -> Result<(), JobError> {
    let ((working, done), span) = (oneshot::channel(), tracing::Span::current());
    *attempt.0.thread.lock().unwrap_or_else(PoisonError::into_inner) = Some(done);
    let thread = spawn_blocking(move || {
        let _working = working;
        span.in_scope(work)
    });
    let entries = match thread.await.map_err(|error| error.try_into_panic()) {
        Ok(entries) => entries?,
        Err(Ok(panic)) => resume_unwind(panic),
        Err(Err(cancelled)) => return Err(cancelled.into()),
    };
    attempt.write_all(entries).await?;
    Ok(())
}
