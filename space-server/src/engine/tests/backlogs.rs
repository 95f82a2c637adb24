//! Work that has been left for later changes no answer, and holds up only the calls that it concerns.

use super::durable::Durable;
use super::rig::*;

const MANY: u64 = 400;

fn other(id: u64) -> RawEntry {
    RawEntry::builder("Other").field("id", &id).build().unwrap()
}

fn others() -> RawTemplate {
    RawTemplate::of_type("Other")
}

fn filled(set: impl FnOnce(&mut Limits), entry: impl Fn(u64) -> RawEntry) -> Rig {
    let mut rig = Rig::slow(set);
    rig.finish_all((0..MANY).map(|id| write(entry(id))));
    rig
}

/// A transaction that has taken the first `MANY` jobs, and written as many more.
fn replacing_all(rig: &mut Rig) -> TransactionId {
    let t = rig.begin();
    rig.finish_all(
        (0..MANY).flat_map(|id| [take(jobs()).within(&t), write(job(MANY + id)).within(&t)]),
    );
    t
}

#[test]
fn lookups_that_need_more_indexes_than_there_may_be_all_end() {
    let mut rig = filled(|limits| limits.indexes_per_type = 16, |id| wide(id, [id; 11]));
    let last = MANY - 1;
    let template =
        |number| jobs().field(&format!("f{number}"), &last).range("f9", 1..).range("f10", 1..);
    let readers: Vec<_> =
        (0..9).map(|number| rig.block(read(template(number)).timeout(ms(100)))).collect();
    rig.pass(Span::ZERO);
    assert!(readers.into_iter().all(|reader| rig.poll(reader) == Got(last)));
}

#[test]
fn one_shape_of_template_too_many_pushes_out_no_index_that_is_in_use() {
    let mut rig = filled(|limits| limits.indexes_per_type = 4, |id| wide(id, [id; 5]));
    let by = |number, id: u64| read(jobs().field(&format!("f{number}"), &id));
    for id in MANY - 3..MANY {
        (0..5).for_each(|number| assert_eq!(rig.answer(by(number, id)), Got(id)));
    }
    (0..4).for_each(|number| assert_eq!(rig.call(by(number, 300)), Got(300)));

    rig.pass(ms(10_000));
    assert_eq!([rig.answer(by(4, 300)), rig.call(by(4, 301))], [Got(300), Got(301)]);
}

#[test]
fn an_index_on_an_id_serves_templates_with_more_fields_at_once() {
    let mut rig = filled(|_| {}, |id| wide(id, [id % 2]));
    rig.answer(count(only(0)));
    let bytes = rig.engine.index_bytes();
    assert_eq!(
        [0, 1].map(|value| rig.call(read(only(MANY - 1).field("f0", &value)))),
        [Nothing, Got(MANY - 1)]
    );
    assert_eq!(rig.engine.index_bytes(), bytes);
}

#[test]
fn an_index_that_nobody_uses_any_more_is_not_kept_up_for_ever() {
    let mut rig = Rig::slow(|_| {});
    rig.finish_all([write(job(1)), read(jobs().range("id", 0..)), read(jobs())]);
    let with_both = rig.engine.index_bytes();
    (0..2000).for_each(|_| rig.finish_all([take(jobs()), write(job(1))]));
    assert!(rig.engine.index_bytes() < with_both);
}

#[test]
fn calls_that_wait_for_an_index_keep_their_place() {
    let mut rig = filled(|_| {}, |id| wide(id, [0]));
    rig.answer(count(only(0)));
    let by_range = || jobs().range("f0", 1..);
    let waiters =
        [read(by_range()), take(by_range()), take(only(MANY))].map(|op| rig.block(op.blocking()));
    rig.ok(write(wide(MANY, [1])));
    rig.pass(Span::ZERO);
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Got(MANY), Got(MANY), Waiting]);
}

#[test]
fn a_read_that_waits_for_an_index_holds_up_no_take_and_still_gets_its_entry() {
    let mut rig = filled(|_| {}, job);
    rig.answer(count(only(0)));
    let reader = rig.block(read(jobs().range("id", MANY - 2..)));
    assert_eq!(rig.call(take(only(MANY - 2))), Got(MANY - 2));
    rig.pass(Span::ZERO);
    assert_eq!(rig.poll(reader), Got(MANY - 2));
}

#[test]
fn entries_that_fell_due_during_a_restart_are_found_in_their_order_and_heard_before_later_ones() {
    let mut space = Durable::new(Rig::new());
    space.rig.finish_all(
        (0..3 * SLICE as u64).map(|id| write_all([job(id)], Span::FOREVER, Span(5000 - id))),
    );
    space.rig.ok(write(job(9000)));
    let rig = space.restart();
    assert_eq!([rig.answer(take(jobs())), rig.answer(take(only(1)))], [Got(0), Got(1)]);

    let mut rig = Rig::slow(|_| {});
    let mut listener = rig.listen(notify(jobs()));
    rig.finish_all((0..MANY).map(|id| write_all([job(id)], Span::FOREVER, ms(5))));
    let waiter = rig.start(take(jobs().range("id", MANY - 1..)).blocking());
    rig.pass(Span::ZERO);
    rig.now = rig.now.after(ms(5));
    rig.ok(write(job(MANY)));
    rig.pass(Span::ZERO);
    assert_eq!(
        (rig.poll(waiter), rig.heard(&mut listener)),
        (Got(MANY - 1), Some((0..=MANY).collect()))
    );
}

#[test]
fn the_sweep_keeps_pace_with_writers_and_none_is_refused_for_what_has_expired() {
    let mut rig = Rig::slow(|limits| limits.memory_bytes = 60_000);
    for _ in 0..20 {
        rig.ok(write_all((0..200).map(job), ms(1), Span::ZERO));
        rig.now = rig.now.after(ms(1));
    }
    assert_eq!(rig.answer(count(jobs())), Counted(0));
}

#[test]
fn one_types_expiries_hold_up_no_other_type() {
    let mut rig = filled(|_| {}, other);
    rig.answer(count(others()));
    rig.finish_all((0..MANY).map(|id| write(job(id)).lease(ms(1))));
    rig.now = rig.now.after(ms(1));
    assert_eq!(rig.call(count(others())), Counted(MANY));
    assert!(rig.engine.stats().entries as u64 > MANY + MANY / 2);
}

#[test]
fn nobody_sees_half_of_a_huge_transaction_and_other_entries_are_served_meanwhile() {
    for (end, first) in [(commit as fn(&TransactionId) -> Op, MANY), (abort, 0)] {
        let mut rig = filled(|_| {}, job);
        let t = replacing_all(&mut rig);
        rig.finish_all([count(only(0)), count(others())]);
        let ending = rig.block(end(&t));
        while rig.state(&t) == TransactionState::Voting {
            rig.tick();
        }
        let ops = [
            count(jobs()),
            read(only(first + MANY - 1)),
            lookup(Action::ReadCommitted, only(2 * MANY - 1 - first)),
        ];
        let observers = ops.map(|op| rig.start(op));
        let Reply::Viewing(view, ..) = rig.ok(Op::OpenView { for_backup: false }) else {
            panic!("no view")
        };
        rig.finish_all([write(other(1)), write(job(9000))]);
        assert_eq!(
            [rig.call(take(others())), rig.call(take(only(9000))), rig.poll(ending)],
            [Got(1), Got(9000), Waiting]
        );

        rig.pass(Span::ZERO);
        assert_eq!(
            observers.map(|observer| rig.poll(observer)),
            [Counted(MANY), Got(first + MANY - 1), Nothing]
        );
        let template = jobs().__encode().unwrap();
        let Reply::Rows(rows, None) =
            rig.ok(Op::Scan { template, view: Some(view), from: Serial::MIN, max: usize::MAX })
        else {
            panic!("no rows")
        };
        let committed = rows
            .iter()
            .filter(|row| matches!(row.state, EntryState::Available | EntryState::Taken));
        assert!(committed.map(|row| id_of(&row.saved.entry)).eq(first..first + MANY));
        assert_eq!(rig.poll(ending), Done);
    }
}

#[test]
fn a_crash_at_any_step_of_a_huge_commit_leaves_all_of_it_or_none_and_each_batch_is_small() {
    let mut space = Durable::new(filled(|_| {}, job));
    let t = replacing_all(&mut space.rig);
    space.store();
    let (ending, mut outcomes) = (space.rig.start(commit(&t)), Vec::new());
    while space.rig.poll(ending) == Waiting {
        space.rig.tick();
        let effects = space.rig.engine.poll_effects().unwrap_or_default().effects;
        assert!(effects.len() < 200, "{} effects at once", effects.len());
        effects.into_iter().for_each(|effect| space.stored.apply(effect));

        let mut crashed = Durable { rig: Rig::new(), stored: space.stored.clone() };
        crashed.restart_without_a_look();
        let ids = crashed.restart().drain();
        assert!(ids.iter().copied().eq(ids[0]..ids[0] + MANY) && ids[0].is_multiple_of(MANY));
        outcomes.push(ids[0]);
    }
    outcomes.dedup();
    assert_eq!(outcomes, [0, MANY]);
}

#[test]
fn staging_waits_for_a_journal_that_is_behind_and_does_not_time_out() {
    let mut rig = filled(|_| {}, job);
    let t = replacing_all(&mut rig);
    rig.engine.set_journal_is_behind(true);
    let ending = rig.block(commit(&t));
    rig.pass(ms(60_000));
    assert_eq!(rig.poll(ending), Waiting);
    rig.engine.set_journal_is_behind(false);
    rig.pass(Span::ZERO);
    assert_eq!(rig.poll(ending), Done);
}

#[test]
fn a_transaction_whose_lease_has_run_out_among_many_has_ended_for_everyone() {
    let mut rig = filled(|_| {}, job);
    let transactions: Vec<_> = (0..MANY).map(|_| rig.begun(begin().lease(ms(5)))).collect();
    rig.finish_all(transactions.iter().zip(0..).map(|(t, id)| take(only(id)).within(t)));
    rig.now = rig.now.after(ms(5));
    assert_eq!(
        rig.call(commit(&transactions[MANY as usize - 1])),
        cannot_commit(AbortCause::Expired)
    );
    assert_eq!(rig.answer(read(only(MANY - 2))), Got(MANY - 2));
}

#[test]
fn a_client_that_comes_back_gets_no_answer_to_the_calls_of_its_last_connection() {
    let mut rig = Rig::slow(|_| {});
    let client = rig.remote(1);
    let readers: Vec<_> =
        (0..MANY).map(|_| rig.start_as(client, read(jobs()).blocking())).collect();
    rig.connect(resumption(1)).unwrap();
    rig.ok(write(job(1)));
    rig.resend(readers[0], read(jobs()).blocking());
    rig.pass(Span::ZERO);
    assert_eq!((rig.poll(readers[0]), rig.replies.len()), (Got(1), 0));
}

#[test]
fn a_delayed_entry_that_is_gone_when_it_falls_due_is_not_announced() {
    for is_cancelled in [false, true] {
        let mut rig = filled(|_| {}, job);
        let t = replacing_all(&mut rig);
        let delayed = rig.start_with(rig.me, write(other(1)), &[CallOption::Delay(ms(5))]);
        rig.pass(Span::ZERO);
        let Some(Reply::Written(grant)) = rig.replies.remove(&delayed) else { panic!("unwritten") };
        let early = take(others()).if_exists().within(&t);
        assert_eq!(rig.call_with(early, &[CallOption::IncludingDelayed]), Got(1));
        let mut listener = rig.listen(notify(others()));
        rig.start(if is_cancelled { renew(grant.id, Span::ZERO) } else { commit(&t) });
        while !is_cancelled && rig.state(&t) != TransactionState::Committed {
            rig.tick();
        }
        rig.now = rig.now.after(ms(5));
        rig.pass(ms(1));
        assert_eq!(rig.heard(&mut listener), Some(vec![]), "cancelled: {is_cancelled}");
    }
}
