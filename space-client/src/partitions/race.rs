//! Waits for several partitions at once.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use space_core::Error;

/// Futures that are polled together, in their order. They are few.
pub(crate) struct Race<F>(Vec<Pin<Box<F>>>);

impl<F: Future> Race<F> {
    pub fn new(all: impl IntoIterator<Item = F>) -> Self {
        Self(all.into_iter().map(Box::pin).collect())
    }

    pub fn push(&mut self, one: F) {
        self.0.push(Box::pin(one));
    }

    /// The result of the next that ends. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<F::Output> {
        poll_fn(|context| {
            let ended = self.0.iter_mut().enumerate().find_map(|(position, one)| {
                match one.as_mut().poll(context) {
                    Poll::Ready(output) => Some((position, output)),
                    Poll::Pending => None,
                }
            });
            match ended {
                None if !self.0.is_empty() => Poll::Pending,
                ended => {
                    Poll::Ready(ended.map(|(position, output)| (self.0.remove(position), output).1))
                }
            }
        })
        .await
    }
}

/// The results in their order, or the first error.
pub(crate) async fn all_of<T>(
    all: impl IntoIterator<Item = impl Future<Output = Result<T, Error>>>,
) -> Result<Vec<T>, Error> {
    let numbered = all
        .into_iter()
        .enumerate()
        .map(async |(position, one)| one.await.map(|result| (position, result)));
    let (mut race, mut results) = (Race::new(numbered), Vec::new());
    while let Some(result) = race.next().await {
        results.push(result?);
    }
    results.sort_by_key(|(position, _)| *position);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
