//! Order and groups. The model checks how they go together with locks, leases and waiters.

use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::durable::Durable;
use super::rig::*;

fn valued(id: u64, value: &impl Serialize) -> RawEntry {
    RawEntry::builder("Job").field("id", &id).field("value", value).build().unwrap()
}

fn in_turn() -> RawTemplate {
    jobs().grouped("f0")
}

/// Jobs 0, 1 and so on, in these groups.
fn in_groups(mut rig: Rig, groups: impl IntoIterator<Item = u64>) -> Rig {
    rig.finish_all(groups.into_iter().zip(0..).map(|(group, id)| write(wide(id, [group]))));
    rig
}

fn work(template: RawTemplate) -> Op {
    lookup(Action::Work(Retries { max_attempts: 2, backoff: ms(100) }), template)
}

/// The values must ascend. Each is written twice, beside entries whose value has no order.
#[track_caller]
fn check_order<T: Serialize>(values: &[T]) {
    let count = values.len() as u64;
    for is_highest in [false, true] {
        let mut rig = Rig::holding([100]);
        rig.finish_all(
            [valued(101, &None::<u8>), valued(102, &f64::NAN), valued(103, &[1, 2])].map(write),
        );
        let mut places: Vec<_> = (0..count).collect();
        fastrand::Rng::with_seed(count).shuffle(&mut places);
        for copy in 0..2 {
            rig.finish_all(
                places
                    .iter()
                    .map(|place| write(valued(2 * place + copy, &values[*place as usize]))),
            );
        }
        let template = if is_highest { jobs().highest("value") } else { jobs().lowest("value") };
        let places = (0..count).map(|place| if is_highest { count - 1 - place } else { place });
        let expected = places.flat_map(|place| [2 * place, 2 * place + 1]).chain(100..104);
        assert_eq!(rig.answer(take_many([template], 200)), GotAll(expected.collect()));
    }
}

#[test]
fn values_of_every_kind_come_in_order_with_the_earliest_among_equals_and_none_last() {
    check_order(&[
        i128::MIN,
        i128::MIN + 1,
        -257,
        -256,
        -1,
        0,
        23,
        24,
        256,
        1 << 64,
        i128::MAX - 1,
        i128::MAX,
    ]);
    check_order(&[f64::NEG_INFINITY, -1.5, -1e-300, -0.0, 0.1, 0.5, 1e300, f64::INFINITY]);
    let long = |length, end: &str| "x".repeat(length) + end;
    let texts = ["", "\0", "a", "a\0", "a\0\0", "a\0b", "b"].map(String::from);
    check_order(
        &[
            &texts[..],
            &[
                long(15, ""),
                long(15, "\0"),
                long(15, "a"),
                long(300, ""),
                long(300, "a"),
                long(300, "b"),
            ],
        ]
        .concat(),
    );
    check_order(&[
        Duration::ZERO,
        Duration::new(0, 999_999_999),
        Duration::new(1, 0),
        Duration::MAX,
    ]);
    check_order(
        &[1, 999, 1000, 1 << 50]
            .map(|millis| SystemTime::UNIX_EPOCH + Duration::from_millis(millis)),
    );
    check_order(&["2030-01-01T12:00:00+05:00", "2030-01-01T08:00:00Z", "2030-01-01T08:00:00.5Z"]);
}

#[test]
fn an_ordered_waiter_gets_the_best_of_a_whole_commit_and_older_waiters_choose_first() {
    let mut rig = Rig::new();
    let waiters = [jobs().highest("id"), only(8), jobs().highest("id"), jobs().highest("id")]
        .map(|template| rig.block(take(template).blocking()));
    let t = rig.begin();
    rig.finish_all([1, 9, 8, 5, 7].map(|id| write(job(id)).within(&t)));
    rig.answer(commit(&t));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [9, 8, 7, 5].map(Got));
}

#[test]
fn a_group_waits_while_its_head_runs_or_backs_off_and_a_dead_letter_frees_it() {
    let mut rig = in_groups(Rig::new(), [7, 7, 8]);
    let [first, other, second] = [(); 3].map(|()| rig.begin());
    assert_eq!(rig.call(work(in_turn()).within(&first)), Got(0));
    assert_eq!(rig.call(work(in_turn()).within(&other)), Got(2));
    let waiter = rig.block(work(in_turn()).blocking().within(&second));
    rig.ok(abort(&first));
    assert_eq!(rig.poll(waiter), Waiting);
    rig.pass(ms(125));
    assert_eq!(rig.poll(waiter), Got(0));
    let third = rig.begin();
    let waiter = rig.block(work(in_turn().field("id", &1)).blocking().within(&third));
    rig.ok(abort(&second));
    assert_eq!(rig.poll(waiter), Got(1));
}

#[test]
fn a_running_head_whose_lease_ends_holds_its_group_until_its_transaction_does() {
    for end in ENDINGS {
        let mut rig = Rig::slow(|_| {});
        let mut gone = rig.listen(register(Interest::Removals, [jobs()]));
        rig.finish_all([write(wide(0, [7])).lease(ms(10)), write(wide(1, [7]))]);
        let [first, second] = [(); 2].map(|()| rig.begin());
        assert_eq!(rig.call(work(in_turn()).within(&first)), Got(0));
        let waiter = rig.block(work(in_turn()).blocking().within(&second));
        rig.pass(ms(20));
        assert_eq!((rig.poll(waiter), rig.heard(&mut gone).unwrap().len()), (Waiting, 1));
        rig.ok(end(&first));
        assert_eq!((rig.poll(waiter), rig.heard(&mut gone)), (Got(1), Some(vec![])));
    }
}

#[test]
fn a_group_keeps_its_order_through_a_restart() {
    let mut space = Durable::new(in_groups(Rig::new(), [7, 7]));
    let t = space.rig.begin();
    assert_eq!(space.rig.call(work(in_turn()).within(&t)), Got(0));
    let rig = space.restart();
    let t = rig.begin();
    assert_eq!(rig.answer(take_many([in_turn()], 9).within(&t)), GotAll(vec![0]));
}

#[test]
fn a_waiter_gets_its_turn_although_the_index_of_its_groups_has_been_dropped() {
    let mut rig = in_groups(Rig::slow(|limits| limits.indexes = 1), [7, 7]);
    let [first, second] = [(); 2].map(|()| rig.begin());
    assert_eq!(rig.answer(take(in_turn()).within(&first)), Got(0));
    let waiter = rig.block(take(in_turn()).blocking().within(&second));
    rig.pass(ms(11_000));
    assert_eq!(rig.answer(count(only(1))), Counted(1));
    rig.answer(commit(&first));
    assert_eq!(rig.poll(waiter), Got(1));
}

#[test]
fn neither_a_busy_group_nor_a_long_queue_makes_a_take_cost_more() {
    for template in [in_turn(), in_turn().highest("id"), jobs().lowest("id").range("id", 10_000..)]
    {
        let [small, large] = [150, 1500].map(|size| {
            let mut rig = in_groups(Rig::slow(|_| {}), (0..size).map(|_| 7));
            let holder = rig.begin();
            rig.longest_step = 0;
            rig.answer(take(&template).within(&holder));
            assert!(rig.longest_step < 10_000, "one step took {}", rig.longest_step);
            let work = Budget::new(0);
            for id in 10_000..10_020 {
                let t = rig.begin();
                rig.ok(write(wide(id, [id % 2])));
                assert_eq!(
                    [rig.call(take(&template).within(&t)), rig.call(commit(&t))],
                    [Got(id), Done]
                );
            }
            work.spent()
        });
        assert!(large <= small + small / 4, "{small}, then {large}");
    }
}

#[test]
fn a_misuse_is_refused_with_its_cause_and_takes_nothing() {
    let mut rig = in_groups(Rig::new(), [7]);
    let t = rig.begin();
    for (op, cause) in [
        (take(in_turn()), "needs a transaction"),
        (take_many([in_turn()], 2), "needs a transaction"),
        (update(in_turn(), job(5)), "needs a transaction"),
        (lookup_any(Action::Take, [in_turn(), jobs()]).within(&t), "by the same fields"),
        (take_many([jobs().highest("id"), jobs().lowest("id")], 2), "by the same fields"),
        (count(in_turn()), "only a read, a take or an update"),
    ] {
        let answer = rig.call(op);
        assert!(
            matches!(&answer, Failed(Failure::Invalid(text)) if text.contains(cause)),
            "{answer:?}"
        );
    }
    assert_eq!(rig.drain(), [0]);
}
