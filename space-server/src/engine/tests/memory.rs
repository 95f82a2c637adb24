//! A full space can be worked off, and all that clients make it hold is counted.

use super::rig::*;
use crate::engine::cost::Budget;

const LIMIT: usize = 20_000;
const RETRIES: Retries = Retries { max_attempts: 1, backoff: Span(1_000_000_000) };

fn is_full(is: Is, maximum: usize) -> bool {
    is == limit("memory_bytes", maximum)
}

fn named(name: &str, id: u64, bytes: usize) -> RawEntry {
    RawEntry::builder(name).field("id", &id).payload("bulk", &"x".repeat(bytes)).build().unwrap()
}

/// With how many jobs it has.
fn full(maximum: usize, bytes: usize) -> (Rig, u64) {
    let mut rig = Rig::with(|limits| limits.memory_bytes = maximum);
    let count =
        (0..).take_while(|id| rig.call(write(named("Job", id % 20, bytes))) == Done).count();
    (rig, count as u64)
}

fn take_job(rig: &mut Rig) -> (TransactionId, Is) {
    let t = rig.begin();
    let job = rig.answer(lookup(Action::Work(RETRIES), jobs()).within(&t));
    (t, job)
}

#[test]
fn a_full_space_is_worked_off_by_jobs_that_write_no_more_than_they_take() {
    let (mut rig, jobs_at_first) = full(LIMIT, 100);
    let running: Vec<_> = (0..jobs_at_first).map(|_| take_job(&mut rig).0).collect();
    running.iter().for_each(|t| drop(rig.ok(write(named("Result", 1, 100)).within(t))));
    assert!(is_full(rig.call(write(named("Result", 1, 0)).within(&running[0])), LIMIT));
    rig.finish_all(running.iter().map(commit));
    assert_eq!(rig.call(count(RawTemplate::of_type("Result"))), Counted(jobs_at_first));
    assert_eq!(rig.call(update(RawTemplate::of_type("Result"), named("Result", 2, 100))), Got(1));
}

#[test]
fn a_take_that_is_given_back_or_undone_makes_no_room() {
    let (mut rig, _) = full(LIMIT, 100);
    let (t, client) = (rig.begin(), rig.remote(1));
    let (child, taken) = (rig.child(&t), rig.start_as(client, take(jobs()).within(&t)));
    rig.abandon(taken);
    rig.finish_all([take(jobs()).within(&child), abort(&child)]);
    assert!(is_full(rig.call(write(named("Job", 1, 100)).within(&t)), LIMIT));
}

#[test]
fn a_job_that_is_refused_room_keeps_its_attempts_and_is_not_announced_again() {
    let (mut rig, _) = full(LIMIT, 100);
    let mut listener = rig.listen(notify(RawTemplate::any()));
    for _ in 0..5 {
        let (t, job) = take_job(&mut rig);
        assert!(
            job == Got(0) && is_full(rig.call(write(named("Result", 1, 1000)).within(&t)), LIMIT)
        );
        rig.ok(abort(&t));
        assert_eq!(rig.call(read(jobs())), Got(1));
        rig.pass(ms(2000));
    }
    assert_eq!(rig.heard(&mut listener), Some(vec![]));

    let (t, _) = take_job(&mut rig);
    assert!(is_full(rig.call(write(named("Result", 1, LIMIT)).within(&t)), LIMIT));
    rig.ok(abort(&t));
    assert_eq!(
        rig.heard(&mut listener),
        Some(vec![DEAD]),
        "a result that could never fit is the job's fault"
    );
}

#[test]
fn dead_letters_stay_within_a_bound_and_no_job_is_lost_to_it() {
    const SMALL: usize = 1 << 20;
    let (mut rig, jobs_at_first) = full(SMALL, 0);
    for _ in 0..jobs_at_first {
        let (t, _) = take_job(&mut rig);
        rig.finish_all([
            Op::Blame {
                error: "x".repeat(MAX_BLAME_BYTES),
                is_final: false,
                under: Some(t.clone()),
            },
            abort(&t),
        ]);
    }
    let stats = rig.engine.stats();
    assert!(stats.entries as u64 == jobs_at_first && stats.memory_bytes < 10 * SMALL, "{stats:?}");
}

#[test]
fn indexes_give_way_to_the_limit_and_the_answers_stay_right() {
    const COUNT: u64 = 3000;
    let mut rig = Rig::with(|limits| limits.memory_bytes = 1 << 22);
    let long = |id| {
        (0..12).fold(RawEntry::builder("Job"), |entry, number| {
            entry.field(&format!("f{number}"), &format!("{id:080}"))
        })
    };
    rig.finish_all((0..COUNT).map(|id| write(long(id).build().unwrap())));
    let mut most = 0;
    for number in 0..12 {
        let op = count(jobs().range(&format!("f{number}"), format!("{:080}", 1000)..));
        assert_eq!(rig.answer(op), Counted(COUNT - 1000));
        most = most.max(rig.engine.index_bytes());
    }
    assert!((1 << 20..=4 << 20).contains(&most), "{most} bytes of indexes");
}

#[test]
fn a_space_that_is_full_of_small_jobs_is_not_sorted_again_for_each_take() {
    let both = vec![jobs().highest("f0"), jobs().lowest("id")];
    for templates in [vec![jobs().grouped("f0")], vec![jobs().grouped("f0").highest("id")], both] {
        let mut rig = Rig::with(|limits| limits.memory_bytes = 8 << 20);
        let count = (0..).take_while(|id| rig.call(write(wide(*id, [*id]))) == Done).count();
        let round = |rig: &mut Rig| {
            for template in &templates {
                let t = rig.begin();
                assert!(matches!(rig.answer(take(template).within(&t)), Got(_)));
                rig.finish(commit(&t));
                rig.pass(ms(1));
            }
        };
        round(&mut rig);
        let budget = Budget::new(count);
        (0..20).for_each(|_| round(&mut rig));
        assert!(!budget.is_spent(), "{templates:?} cost {}", budget.spent());
    }
}

#[test]
fn a_client_that_acknowledges_nothing_is_refused_and_others_are_not() {
    const MIB: usize = 1 << 20;
    let (mut rig, _) = full(4 * MIB, MIB);
    let (hoarder, replace) = (rig.remote(1), || update(jobs(), named("Job", 1, MIB)));
    let accepted =
        (0..100).take_while(|_| !is_full(rig.call_as(hoarder, replace()), 4 * MIB)).count();
    assert!((10..20).contains(&accepted), "{accepted} were accepted");
    assert_eq!(rig.call(take(jobs())), Got(1));

    rig.send(hoarder, ClientMessage::Acknowledge(RequestId(0), RequestId(u64::MAX)));
    assert_eq!(rig.call_as(hoarder, replace()), Got(1));
}

#[test]
fn transactions_and_read_locks_count_toward_the_memory() {
    let (mut rig, _) = full(LIMIT, 100);
    let open = (0..100_000).take_while(|_| rig.call(begin()) == Done).count();
    assert!((10_000..30_000).contains(&open), "{open} were begun");

    let (mut rig, _) = full(200_000, 0);
    let set = rig.grant(register(Interest::Contents, [jobs()])).id;
    let read_all = |rig: &mut Rig| {
        let t = rig.begin();
        matches!(
            rig.answer(Op::NextPage { set, from: Serial::MIN, max: usize::MAX, under: Some(t) }),
            GotAll(_)
        )
    };
    let readers = (0..1000).take_while(|_| rig.call(begin()) == Done && read_all(&mut rig)).count();
    assert!((50..200).contains(&readers), "{readers} have read all");
}
