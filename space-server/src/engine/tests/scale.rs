//! Work on many entries goes in slices, and other calls are answered in between.

use super::rig::*;
use crate::engine::store::SLICE;

const MANY: u64 = 5 * SLICE as u64;

fn other() -> RawEntry {
    RawEntry::builder("Other").field("id", &7).build().unwrap()
}

#[test]
fn a_lookup_waits_for_its_index_while_others_go_on_and_change_the_entries() {
    let mut rig = Rig::new();
    rig.call(read(jobs()));
    (0..MANY).for_each(|id| drop(rig.ok(write(job(id)))));
    let (first, counted) = (rig.block(take(only(MANY - 9))), rig.block(count(only(MANY))));
    for id in 0..4 {
        assert_eq!([rig.call(take(jobs())), rig.call(write(job(MANY)))], [Got(id), Done]);
        assert_eq!(rig.poll(first), Waiting);
        rig.tick();
    }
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
        let waiters = ["a", "b", "c"].map(|name| rig.block(read(only(5).field(name, &None::<u8>))));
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
