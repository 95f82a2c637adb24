//! Conditional writes, and calls that reach delayed entries.

use super::rig::*;

use CallOption::{At, Delay, IncludingDelayed, OrWrite};

fn once(id: u64) -> Op {
    write_unless(Unless::Exists, only(id), job(id))
}

fn unless_waiting(id: u64) -> Op {
    write_unless(Unless::Waits, only(id), job(id))
}

#[test]
fn a_committed_match_counts_however_it_is_held_and_nothing_is_locked() {
    let mut rig = Rig::holding([1, 2, 3, 4]);
    rig.ok(write_all([job(5)], Span::FOREVER, ms(1000)));
    let (other, own) = (rig.begin(), rig.begin());
    rig.ok(read(only(2)).within(&other));
    rig.ok(lookup(Action::ReadExclusive, only(3)).within(&other));
    rig.ok(take(only(4)).within(&other));
    for id in 1..=5 {
        assert_eq!(rig.call(once(id).within(&own)), Nothing);
        assert_eq!(rig.call(unless_waiting(id)), if id == 4 { Done } else { Nothing });
    }
    assert_eq!(rig.call(take(only(1))), Got(1));
}

#[test]
fn what_the_caller_or_an_ancestor_has_written_counts_and_what_they_have_taken_does_not() {
    let mut rig = Rig::holding([1]);
    let parent = rig.begin();
    rig.ok(take(only(1)).within(&parent));
    rig.ok(write_all([job(2), job(3)], Span::FOREVER, Span::ZERO).within(&parent));
    let (child, sibling) = (rig.child(&parent), rig.child(&parent));
    rig.ok(take(only(3)).within(&sibling));
    assert_eq!(
        rig.call_all([1, 1, 2, 3].map(|id| once(id).within(&child))),
        [Done, Nothing, Nothing, Nothing]
    );
    assert_eq!(rig.call(once(3).within(&sibling)), Done);
}

#[test]
fn an_uncommitted_match_is_waited_for_and_only_one_waiter_then_writes() {
    for (end, first) in ENDINGS.into_iter().zip([Nothing, Done]) {
        let mut rig = Rig::new();
        let writer = rig.begin();
        assert_eq!(rig.call_with(once(1).within(&writer), &[Delay(ms(5))]), Done);
        let waiters = [rig.block(once(1)), rig.block(unless_waiting(1))];
        rig.ok(end(&writer));
        assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [first, Nothing]);
        rig.pass(ms(5));
        assert_eq!(rig.drain(), [1]);
    }
}

#[test]
fn a_take_that_may_still_be_given_back_is_waited_for() {
    for (is_kept, answer) in [(true, Done), (false, Nothing)] {
        let mut rig = Rig::holding([1]);
        let taker = rig.remote(1);
        let (taken, waiter) = (rig.start_as(taker, take(only(1))), rig.block(once(1)));
        if is_kept {
            rig.acknowledge(taken)
        } else {
            rig.abandon(taken)
        }
        assert_eq!((rig.poll(waiter), rig.drain()), (answer, vec![1]));
    }
}

#[test]
fn two_transactions_that_wait_for_each_others_keys_are_a_deadlock() {
    let mut rig = Rig::new();
    let (older, younger) = (rig.begin(), rig.begin());
    rig.ok(once(1).within(&older));
    assert_eq!(rig.call_with(once(2).within(&younger), &[Delay(ms(60_000))]), Done);
    let waiters = [rig.block(once(2).within(&older)), rig.block(once(1).within(&younger))];
    rig.pass(ms(6000));
    let [survivor, victim] = waiters.map(|waiter| rig.poll(waiter));
    assert_eq!(survivor, Done);
    assert!(matches!(victim, Failed(Failure::Transaction(TransactionError::Deadlock { .. }))));
}

#[test]
fn a_conditional_write_that_is_sent_again_still_says_that_it_wrote() {
    let mut rig = Rig::new();
    let client = rig.remote(1);
    let call = rig.start_as(client, once(1));
    let first = rig.replies.remove(&call);
    rig.resend(call, once(1));
    assert!(matches!(first, Some(Reply::Written(_))));
    assert_eq!((rig.replies.remove(&call), rig.drain()), (first, vec![1]));
}

#[test]
fn an_entry_that_does_not_match_its_own_condition_is_refused_whatever_the_space_holds() {
    let mut rig = Rig::holding([1]);
    let refusals = [
        (rig.call(write_unless(Unless::Exists, only(1), job(2))), "its field `id` does not fit"),
        (rig.call_with(update(only(1), job(2)), &[OrWrite]), "its field `id` does not fit"),
        (
            rig.call(write_unless(Unless::Waits, RawTemplate::of_type("Other"), job(2))),
            "not for the type `Job`",
        ),
        (rig.call_with(once(1).lease(ms(5)), &[Delay(ms(5))]), "would never be seen"),
        (rig.call_with(take(jobs()), &[IncludingDelayed]), "does not take the option"),
    ];
    for (answer, words) in refusals {
        assert!(
            matches!(&answer, Failed(Failure::Invalid(cause)) if cause.contains(words)),
            "{answer:?}"
        );
    }
    assert_eq!(rig.drain(), [1]);
}

#[test]
fn a_full_space_still_says_that_there_is_a_match() {
    let mut rig = Rig::with(|limits| limits.memory_bytes = 1 << 20);
    let refused = (0..).find(|id| rig.call(once(*id)) != Done).unwrap();
    assert_eq!(rig.call_all([once(0), once(refused)]), [Nothing, limit("memory_bytes", 1 << 20)]);
    assert_eq!(rig.call_with(update(only(0), job(0)), &[OrWrite]), Got(0));
}

#[test]
fn each_debounced_write_puts_the_one_entry_off() {
    let mut rig = Rig::new();
    let taker = rig.block(take(jobs()).blocking());
    for answer in [Done, Got(1), Got(1)] {
        assert_eq!(
            rig.call_with(update(only(1), job(1)), &[OrWrite, IncludingDelayed, Delay(ms(10))]),
            answer
        );
        rig.pass(ms(9));
    }
    assert_eq!(rig.poll(taker), Waiting);
    rig.pass(ms(1));
    assert_eq!(
        (rig.poll(taker), rig.call_with(count(jobs()), &[IncludingDelayed])),
        (Got(1), Counted(0))
    );
}

#[test]
fn a_time_of_day_is_read_by_the_wall_clock() {
    let mut rig = Rig::new();
    rig.engine.handle_clock_step(crate::engine::time::ClockOffset(ms(1000).0.cast_signed()));
    for (id, after) in [(1, 1010), (2, 990)] {
        assert_eq!(rig.call_with(write(job(id)), &[At(START.after(ms(after)).into())]), Done);
    }
    rig.pass(ms(9));
    assert_eq!(rig.drain(), [2]);
    rig.pass(ms(1));
    assert_eq!(rig.drain(), [1]);
}

#[test]
fn very_many_matches_that_do_not_count_cost_no_long_step() {
    let mut rig = Rig::slow(|_| {});
    let (own, other) = (rig.begin(), rig.begin());
    rig.finish_all((0..3000).map(|id| write(job(id))));
    rig.finish_all((0..3000).map(|_| take(jobs()).within(&own)));
    rig.longest_step = 0;
    assert_eq!(rig.answer(write_unless(Unless::Exists, jobs(), job(0)).within(&other)), Nothing);
    assert_eq!(rig.answer(write_unless(Unless::Exists, jobs(), job(0)).within(&own)), Done);
    assert_eq!(rig.answer(write_unless(Unless::Waits, jobs(), job(1))), Waiting);
    assert!(rig.longest_step < 1500, "{}", rig.longest_step);
}
