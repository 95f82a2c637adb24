//! The entry, and the work that several tables share.

use space_client::prelude::*;
use space_client::{RawEntry, RawEntryBuilder, RawTemplate};
use tokio::task::JoinSet;

use crate::measure::Work;

pub const QUEUE: &str = "jobs";
pub const PAYLOAD: usize = 100;
pub const MILLION: u64 = 1_000_000;

#[derive(Entry)]
pub struct Job {
    pub queue: String,
    pub id: u64,
    #[entry(payload)]
    pub payload: Vec<u8>,
}

impl Job {
    pub fn new(queue: &str, id: u64, payload: usize) -> Self {
        Self { queue: queue.to_owned(), id, payload: vec![7; payload] }
    }
}

/// Writes a job and takes it by id. The tasks share the spaces out among them.
pub fn write_and_take(spaces: Vec<Space>, tasks: usize, payload: usize) -> Work {
    Work::new(tasks, move |task, id| {
        let space = spaces[task % spaces.len()].clone();
        async move {
            space.write(Job::new(QUEUE, id, payload)).await.unwrap();
            assert_eq!(space.take(Job::template().id(id)).await.unwrap().id, id);
        }
    })
}

/// Makes a call for each number below `count`, many at a time.
pub async fn repeat<T, C>(count: u64, call: impl Fn(u64) -> C + Clone + Send + 'static)
where
    C: IntoFuture<Output = Result<T, Error>, IntoFuture: Send> + Send,
{
    const TASKS: u64 = 256;
    let tasks = (0..TASKS).map(|task| {
        let call = call.clone();
        async move {
            for number in (task..count).step_by(TASKS as usize) {
                call(number).await.unwrap();
            }
        }
    });
    tasks.collect::<JoinSet<_>>().join_all().await;
}

pub async fn fill(space: &Space, count: u64) {
    let space = space.clone();
    repeat(count, move |id| space.write(Job::new(QUEUE, id, PAYLOAD))).await;
}

/// Makes the server build its indexes by queue and by id.
pub async fn look_up_both_ways(space: &Space) {
    space.read_if_exists(Job::template().queue(QUEUE)).await.unwrap();
    space.read_if_exists(Job::template().id(0)).await.unwrap();
}

/// An entry with the fields `f0`, `f1` and so on.
pub fn wide(values: impl IntoIterator<Item = u64>) -> RawEntry {
    let field =
        |entry: RawEntryBuilder, (number, value)| entry.field(&format!("f{number}"), &value);
    values.into_iter().enumerate().fold(RawEntry::builder("Wide"), field).build().unwrap()
}

pub fn any_wide() -> RawTemplate {
    RawTemplate::of_type("Wide")
}

/// Lists of a thousand, for `write_all`.
pub fn batches<T>(count: u64, entry: impl Fn(u64) -> T) -> impl Iterator<Item = Vec<T>> {
    (0..count)
        .step_by(1000)
        .map(move |first| (first..count.min(first + 1000)).map(&entry).collect())
}

pub fn job(id: u64) -> Job {
    Job::new(QUEUE, id, PAYLOAD)
}
