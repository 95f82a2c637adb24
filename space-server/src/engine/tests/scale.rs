//! Work on many entries goes in slices, and no call costs more as unrelated things pile up.

use super::rig::*;
use crate::engine::store::{COLD_ENTRIES, WARMED};

const MANY: u64 = 5 * SLICE as u64;

fn other() -> RawEntry {
    RawEntry::builder("Other").field("id", &7).build().unwrap()
}

#[test]
fn a_lookup_waits_for_its_index_while_others_go_on_and_change_the_entries() {
    let mut rig = Rig::new();
    rig.call(read(jobs()));
    (0..MANY).for_each(|id| drop(rig.ok(write(job(id)))));
    rig.engine.set_pace(Pace { step: SLICE, ..Pace::default() });
    let (first, counted) = (rig.block(take(only(MANY - 9))), rig.block(count(only(MANY))));
    for id in 0..4 {
        assert_eq!([rig.call(take(jobs())), rig.call(write(job(MANY)))], [Got(id), Done]);
        assert_eq!(rig.poll(first), Waiting);
        rig.tick();
    }
    rig.pass(Span::ZERO);
    assert_eq!([rig.poll(first), rig.poll(counted)], [Got(MANY - 9), Counted(4)]);
    for id in 0..MANY {
        assert_eq!(rig.call(count(only(id))), Counted((id >= 4 && id != MANY - 9).into()));
    }
}

#[test]
fn more_sets_of_fields_than_indexes_are_all_answered() {
    for cap in [
        |limits: &mut Limits| limits.indexes_per_type = 1,
        |limits: &mut Limits| limits.indexes = 1,
    ] {
        let mut rig = Rig::with(cap);
        (0..MANY).for_each(|id| drop(rig.ok(write(job(id)))));
        let waiters = ["a", "b", "c"].map(|name| rig.start(read(only(5).field(name, &None::<u8>))));
        rig.pass(Span::ZERO);
        assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Got(5), Got(5), Got(5)]);
    }
}

#[test]
fn entries_that_expire_together_are_freed_in_slices_and_never_seen() {
    let mut rig = Rig::new();
    rig.call(read(jobs()));
    (0..MANY).for_each(|id| drop(rig.ok(write(job(id)).lease(ms(10)))));
    rig.ok(write(job(MANY)));
    rig.now = rig.now.after(ms(10));
    rig.ok(write(other()));
    assert_eq!(rig.engine.stats().entries, 4 * SLICE + 2);
    assert_eq!(rig.call(take(RawTemplate::of_type("Other"))), Got(7));
    let waiters = [count(jobs()), read(jobs())].map(|op| rig.block(op));
    rig.pass(Span::ZERO);
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Counted(1), Got(MANY)]);
    assert_eq!(rig.engine.stats().entries, 1);
}

#[test]
fn an_index_keeps_every_key_as_it_grows() {
    let mut rig = Rig::new();
    rig.call(read(only(0)));
    (0..20_000).for_each(|id| drop(rig.ok(write(job(id)))));
    assert!((0..20_000).all(|id| rig.call(take(only(id))) == Got(id)));
    assert_eq!(rig.engine.stats().memory_bytes, 0);
}

#[test]
fn a_batch_of_lookups_in_a_large_store_is_answered_as_if_they_came_one_by_one() {
    let (mut rig, len) = (Rig::new(), (COLD_ENTRIES + 10 * WARMED) as u64);
    rig.call_all([read(only(0)), read(jobs()), read(jobs().range("id", 0..1))]);
    rig.call_all((0..len).map(|id| write(job(id))));
    let steps = |id| {
        [
            (read(only(id)), Got(id)),
            (take(only(id)), Got(id)),
            (take(only(id)), Nothing),
            (read(jobs()), Got(id + 1)),
            (read(jobs().range("id", len - 1..len)), Got(len - 1)),
            (update(only(len - id - 2), job(len)), Got(len - id - 2)),
            (read(only(len)), Got(len)),
        ]
    };
    let (ops, answers): (Vec<_>, Vec<_>) = (0..WARMED as u64 + 1).flat_map(steps).unzip();
    assert_eq!(rig.call_all(ops), answers);
}

/// How many entries and waiters are looked at during `work`. Counting them needs no stopwatch.
fn cost(rig: &mut Rig, work: impl FnOnce(&mut Rig)) -> usize {
    let before = crate::engine::cost::LOOKS.get();
    work(rig);
    crate::engine::cost::LOOKS.get() - before
}

#[test]
fn a_transaction_costs_the_same_whatever_else_the_space_holds() {
    let [small, large] = [10, 2000].map(|pile| {
        let mut rig = Rig::holding(0..pile);
        let holder = rig.begin();
        rig.start(read(jobs()));
        rig.start(read(only(0)));
        rig.pass(Span::ZERO);
        for id in 0..pile {
            rig.ok(take(jobs()).within(&holder));
            rig.ok(write(other()));
            rig.start(take(only(10_000 + id)).blocking());
            rig.start(take(only(id)).if_exists());
            rig.ok(notify(only(10_000 + id)));
        }
        rig.pass(Span::ZERO);
        cost(&mut rig, |rig| {
            for end in ENDINGS {
                let t = rig.begin();
                for op in [
                    write(job(5000)),
                    take(jobs()).within(&t),
                    write(job(5001)).within(&t),
                    end(&t),
                    take(jobs()),
                ] {
                    rig.ok(op);
                }
            }
        })
    });
    assert_eq!(small, large);
}

#[test]
fn a_queue_of_updates_on_one_entry_costs_in_proportion_to_its_length() {
    let [short, long] = [100, 1000].map(|length| {
        let mut rig = Rig::holding([0]);
        let transactions: Vec<_> = (0..length).map(|_| rig.begin()).collect();
        transactions.iter().for_each(|t| _ = rig.start(update(jobs(), job(0)).within(t)));
        (0..length).for_each(|_| _ = rig.block(update(jobs(), job(0))));
        let cost = cost(&mut rig, |rig| {
            transactions.iter().for_each(|t| drop(rig.ok(commit(t))));
            rig.pass(Span::ZERO);
        });
        assert_eq!(rig.engine.stats().waiters, 0);
        cost
    });
    assert!(long <= 11 * short, "{short}, then {long}");
}

#[test]
fn breaking_deadlocks_costs_in_proportion_to_the_waiters() {
    let [few, many] = [100, 1000].map(|count| {
        let mut rig = Rig::holding(0..count);
        let transactions: Vec<_> = (0..count).map(|_| rig.begin()).collect();
        transactions.iter().for_each(|t| drop(rig.ok(take(jobs()).within(t))));
        transactions.iter().for_each(|t| _ = rig.block(take(jobs()).blocking().within(t)));
        let cost = cost(&mut rig, |rig| rig.pass(ms(6000)));
        assert!(rig.engine.stats().waiters <= 1);
        cost
    });
    assert!(many <= 11 * few, "{few}, then {many}");
}
