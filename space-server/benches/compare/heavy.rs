//! How long one heavy client holds up another. Each case checks its own result too.

use std::time::Duration;

use futures_util::future::join_all;
use space_client::prelude::*;
use space_client::{
    Enrolment, Participant, ParticipantError, RawEntry, RawTemplate, TransactionId, Vote,
};
use tokio::runtime::Runtime;
use tokio::time::sleep;

use crate::pauses::report;
use crate::servers::{Ours, Storage};
use crate::work::{Job, MILLION, QUEUE, any_wide, batches, fill, job, repeat, wide};
use crate::{Filter, single_threaded};

const PILE: u64 = 100_000;
const HOUR: Duration = Duration::from_secs(3600);

/// A server, and the heavy client.
struct Case {
    name: &'static str,
    server: Ours,
    runtime: Runtime,
    space: Space,
}

impl Case {
    fn prepare<T>(&self, work: impl Future<Output = Result<T, Error>>) -> T {
        self.runtime.block_on(work).unwrap()
    }

    fn idle(&self, time: Duration) {
        self.runtime.block_on(async { sleep(time).await });
    }

    fn report(&self, work: impl FnOnce()) {
        report(&format!("heavy: {}", self.name), &self.server, work);
    }

    fn measure(&self, work: impl Future<Output = Result<(), Error>>) {
        self.report(|| self.prepare(work));
    }

    fn write_wide(&self, count: u64, values: impl Fn(u64) -> Vec<u64>) {
        batches(count, |id| wide(values(id)))
            .for_each(|batch| _ = self.prepare(self.space.write_all(batch).into_future()));
    }

    /// A transaction that has written this many jobs.
    fn writer_of(&self, count: u64) -> Transaction {
        let txn = self.prepare(self.space.begin().lease(HOUR).into_future());
        batches(count, job).for_each(|batch| _ = self.prepare(txn.write_all(batch).into_future()));
        txn
    }

    fn begin(&self, count: u64) -> Vec<Transaction> {
        let begin = |_| self.space.begin().lease(HOUR).into_future();
        self.runtime
            .block_on(join_all((0..count).map(begin)))
            .into_iter()
            .map(Result::unwrap)
            .collect()
    }
}

type Work = fn(&Case);

const CASES: [(&str, Storage, Work); 20] = [
    ("commit of 1,000,000 writes", Storage::Memory, commit),
    ("commit of 1,000,000 writes, synced", Storage::Synced, commit),
    ("abort of 1,000,000 takes", Storage::Memory, abort),
    ("nine reads with two ranges each, of 1,000,000 entries", Storage::Memory, nine_reads),
    ("17 shapes of template, 100 times in turn, over 500,000 entries", Storage::Memory, shapes),
    ("draining 250,000 of 1,000,000 entries by two wide ranges", Storage::Memory, wide_ranges),
    (
        "deadlock checks, with ten waiting by range for 500,000 uncommitted entries",
        Storage::Memory,
        deadlock_checks,
    ),
    ("4,000,000 entries with leases of 20 ms, from four tasks", Storage::Memory, short_leases),
    ("10,000 takes with a range each, and one write_all", Storage::Memory, |case| {
        range_waiters(case, 10_000)
    }),
    ("100,000 takes with a range each, and one write_all", Storage::Memory, |case| {
        range_waiters(case, PILE)
    }),
    ("replacing 20,000 entries while a read_if_exists waits", Storage::Memory, |case| {
        replace(case, 20_000)
    }),
    ("replacing 200,000 entries while a read_if_exists waits", Storage::Memory, |case| {
        replace(case, 200_000)
    }),
    ("90,000 transactions read one entry, and commit", Storage::Memory, readers),
    ("10,000 counts of one's own 200,000 writes", Storage::Memory, own_counts),
    ("20,000 transactions with one own participant commit", Storage::Memory, participant),
    ("a client with 90,000 transactions that wait closes", Storage::Memory, close),
    ("one write_all of 4,000 for 1,000 listeners", Storage::Memory, listeners),
    ("reports on 90,000 transactions that wait", Storage::Memory, reports),
    ("export, backup and purge of 1,000,000 entries", Storage::Synced, copies),
    ("writing and taking a list of 15,000,000 small integers", Storage::Synced, long_list),
];

pub(crate) fn run(filter: &Filter) {
    for (name, storage, run) in
        CASES.into_iter().filter(|(name, ..)| filter.wants(&format!("pause: heavy: {name}")))
    {
        let (server, runtime) = (Ours::start(storage), single_threaded());
        let space = runtime.block_on(server.connect());
        run(&Case { name, server, runtime, space });
    }
}

fn commit(case: &Case) {
    let txn = case.writer_of(MILLION);
    case.measure(txn.commit().into_future());
    assert_eq!(case.prepare(case.space.count(Job::template()).into_future()), MILLION);
}

fn abort(case: &Case) {
    case.runtime.block_on(fill(&case.space, MILLION));
    let txn = case.writer_of(0);
    assert_eq!(case.prepare(txn.remove_all(Job::template()).into_future()), MILLION);
    case.measure(txn.abort().into_future());
}

fn nine_reads(case: &Case) {
    case.write_wide(MILLION, |id| vec![id; 11]);
    let read = |number| {
        let template = any_wide()
            .field(&format!("f{number}"), &(MILLION - 1))
            .range("f9", 1..)
            .range("f10", 1..);
        case.space.read(template).timeout(Duration::from_millis(100)).into_future()
    };
    case.measure(async {
        join_all((0..9).map(read))
            .await
            .into_iter()
            .try_for_each(|found| found.map(|found| assert!(found.is_some())))
    });
}

fn shapes(case: &Case) {
    case.write_wide(MILLION / 2, |id| vec![id; 17]);
    let in_turn = async |ids: std::ops::Range<u64>| {
        for (id, number) in ids.flat_map(|id| (0..17).map(move |number| (id, number))) {
            assert!(
                case.space
                    .read_if_exists(any_wide().field(&format!("f{number}"), &(MILLION / 2 - id)))
                    .await?
                    .is_some()
            );
        }
        Ok(())
    };
    case.prepare(in_turn(1..2));
    case.measure(in_turn(2..102));
}

fn wide_ranges(case: &Case) {
    case.write_wide(MILLION, |id| vec![id % 2, id / 2 % 2]);
    let (space, template) = (case.space.clone(), any_wide().range("f0", 1..).range("f1", 1..));
    case.report(|| case.runtime.block_on(repeat(MILLION / 4, move |_| space.take(&template))));
}

fn deadlock_checks(case: &Case) {
    let (writer, others) = (case.writer_of(MILLION / 2), case.begin(10));
    for (txn, id) in others.into_iter().zip(0..) {
        case.prepare(txn.write(wide([id])).into_future());
        case.runtime.spawn(async move { txn.take(Job::template().id(id..)).await });
    }
    // It waits too, so that each check goes through all of its entries.
    case.runtime.spawn(writer.take(Job::template().queue("none")).into_future());
    case.report(|| case.idle(Duration::from_secs(10)));
    case.prepare(writer.commit().into_future());
}

fn short_leases(case: &Case) {
    let write = async |_| {
        for _ in 0..MILLION / 4096 {
            case.space
                .write_all((0..4096).map(job))
                .lease(Duration::from_millis(20))
                .await
                .unwrap();
        }
    };
    case.measure(async {
        join_all((0..4).map(write)).await;
        sleep(Duration::from_millis(30)).await;
        case.space.count(Job::template()).await.map(|count| assert_eq!(count, 0))
    });
}

fn range_waiters(case: &Case, count: u64) {
    let take = |id| case.runtime.spawn(case.space.take(Job::template().id(id..=id)).into_future());
    let takes: Vec<_> = (0..count).map(take).collect();
    case.idle(Duration::from_secs(2));
    case.measure(async {
        case.space.write_all((0..count).map(job)).await?;
        join_all(takes).await.into_iter().try_for_each(|taken| taken.unwrap().map(drop))
    });
}

fn replace(case: &Case, count: u64) {
    case.runtime.block_on(fill(&case.space, count));
    let txn = case.writer_of(0);
    case.measure(async {
        txn.remove_all(Job::template()).await?;
        let reader = tokio::spawn(
            case.space.read_if_exists(Job::template().queue(QUEUE)).timeout(HOUR).into_future(),
        );
        let writer = txn.clone();
        repeat(count, move |id| writer.write(job(id))).await;
        txn.commit().await?;
        reader.await.unwrap().map(|found| assert!(found.is_some()))
    });
}

fn readers(case: &Case) {
    case.runtime.block_on(fill(&case.space, 1));
    let all = case.begin(90_000);
    case.measure(async {
        for some in all.chunks(256) {
            join_all(some.iter().map(|txn| txn.read(Job::template().id(0)).into_future()))
                .await
                .into_iter()
                .try_for_each(|read| read.map(drop))?;
        }
        commit_all(all).await
    });
}

async fn commit_all(all: Vec<Transaction>) -> Result<(), Error> {
    for some in all.chunks(256) {
        join_all(some.iter().map(|txn| txn.clone().commit().into_future()))
            .await
            .into_iter()
            .collect::<Result<(), _>>()?;
    }
    Ok(())
}

fn own_counts(case: &Case) {
    let txn = case.writer_of(200_000);
    case.report(|| case.runtime.block_on(repeat(10_000, move |_| txn.count(Job::template()))));
}

fn participant(case: &Case) {
    struct Willing;

    impl Participant for Willing {
        async fn prepare(&self, _: &TransactionId) -> Result<Vote, ParticipantError> {
            Ok(Vote::Prepared)
        }

        async fn commit(&self, _: &TransactionId) -> Result<(), ParticipantError> {
            Ok(())
        }

        async fn abort(&self, _: &TransactionId) -> Result<(), ParticipantError> {
            Ok(())
        }
    }

    let (all, enrolment) = (case.begin(20_000), Enrolment::new("willing", 1, Willing).unwrap());
    case.prepare(async {
        join_all(all.iter().map(|txn| txn.join(&enrolment)))
            .await
            .into_iter()
            .collect::<Result<(), _>>()
    });
    case.measure(commit_all(all));
}

fn make_transactions_wait(case: &Case) {
    for (txn, id) in case.begin(90_000).into_iter().zip(0_u64..) {
        case.runtime.spawn(async move { txn.take(Job::template().id(id)).await });
    }
    case.idle(Duration::from_secs(2));
}

fn close(case: &Case) {
    make_transactions_wait(case);
    case.report(|| case.runtime.block_on(case.space.close()));
}

fn reports(case: &Case) {
    make_transactions_wait(case);
    case.report(|| {
        ["stats", "types", "waits", "txns"].iter().for_each(|report| case.server.run(&[report]))
    });
}

fn copies(case: &Case) {
    case.runtime.block_on(fill(&case.space, MILLION));
    let commands: [&[&str]; 3] = [&["export"], &["backup", "copy"], &["purge", "Job", "--yes"]];
    case.report(|| commands.iter().for_each(|command| case.server.run(command)));
}

fn long_list(case: &Case) {
    let entry =
        RawEntry::builder("List").field("numbers", &vec![1_u16; 15_000_000]).build().unwrap();
    case.measure(async {
        case.space.write(&entry).await?;
        case.space.take(RawTemplate::any()).await.map(|taken| assert!(taken == entry))
    });
}

fn listeners(case: &Case) {
    let _listeners: Vec<_> =
        (0..1000).map(|_| case.prepare(case.space.notify(Job::template()).into_future())).collect();
    case.measure(async {
        case.space.write_all((0..4000).map(job)).await?;
        case.space.count(Job::template()).await.map(|count| assert_eq!(count, 4000))
    });
}
