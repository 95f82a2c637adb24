use super::rig::*;

fn triple([a, b, c]: [u64; 3]) -> RawEntry {
    RawEntry::builder("Job").field("a", &a).field("b", &b).field("id", &c).build().unwrap()
}

fn all_lookups(template: &RawTemplate) -> [Op; 4] {
    [read(template), take(template), read(template).if_exists(), take(template).if_exists()]
}

#[test]
fn every_mix_of_values_and_wildcards_matches() {
    let mut rig = Rig::new();
    rig.ok(write(triple([1, 2, 3])));
    for mask in 0..8 {
        let set = [("a", 1), ("b", 2), ("id", 3)]
            .into_iter()
            .filter(|(_, value)| mask >> (value - 1) & 1 == 1);
        let template = set.fold(jobs(), |template, (name, value)| template.field(name, &value));
        assert_eq!(rig.call(read(template)), Got(3));
    }
}

#[test]
fn one_differing_field_prevents_every_lookup() {
    let mut rig = Rig::new();
    rig.ok(write(triple([1, 2, 3])));
    for name in ["a", "b", "id"] {
        let template = jobs().field("a", &1).field("b", &2).field("id", &3).field(name, &9);
        for op in all_lookups(&template) {
            assert_eq!(rig.call(op), Nothing);
        }
    }
    assert_eq!(rig.drain(), [3]);
}

#[test]
fn equal_fields_do_not_make_types_match() {
    let mut rig = Rig::holding([1]);
    for template in
        [RawTemplate::of_type("Work"), RawTemplate::tagged("Job"), RawTemplate::of_type("Other")]
    {
        assert_eq!(rig.call(read(template.field("id", &1))), Nothing);
    }
    assert_eq!(rig.call(read(RawTemplate::tagged("Work").field("id", &1))), Got(1));
}

#[test]
fn entries_come_in_the_order_of_writing_across_types() {
    let mut rig = Rig::new();
    for id in 0..9 {
        rig.ok(write(
            RawEntry::builder(format!("Type{}", id % 3))
                .tag("Work")
                .field("id", &id)
                .build()
                .unwrap(),
        ));
    }
    assert_eq!(rig.call(take(RawTemplate::tagged("Work"))), Got(0));
    assert_eq!(rig.drain(), Vec::from_iter(1..9));
}

#[test]
fn versions_of_one_type_match_by_their_own_fields_and_tags() {
    let mut rig = Rig::holding([1]);
    rig.ok(write(
        RawEntry::builder("Job").tag("New").field("note", "x").field("id", &2).build().unwrap(),
    ));
    rig.ok(write(
        RawEntry::builder("Job").field("note", &None::<u8>).field("id", &3).build().unwrap(),
    ));
    assert_eq!(rig.call(count(jobs())), Counted(3));
    assert_eq!(rig.call(read(RawTemplate::tagged("New"))), Got(2));
    assert_eq!(rig.call(count(jobs().field("note", "x"))), Counted(1));
    assert_eq!(rig.call(count(jobs().field("note", &None::<u8>))), Counted(2));
}

#[test]
fn equal_entries_are_separate_and_a_take_removes_only_one() {
    let mut rig = Rig::new();
    assert_ne!(rig.grant(write(job(1))).id, rig.grant(write(job(1))).id);
    assert_eq!(
        [rig.call(read(jobs())), rig.call(read(jobs())), rig.call(take(jobs()))],
        [Got(1), Got(1), Got(1)]
    );
    assert_eq!(rig.drain(), [1]);
}

#[test]
fn a_wait_ends_at_its_timeout_and_not_before() {
    let mut rig = Rig::new();
    let (short, endless) = (
        rig.block(take(jobs()).timeout(ms(100))),
        rig.block(read(jobs()).timeout(Span(u64::MAX - 1))),
    );
    rig.pass(Span(ms(100).0 - 1));
    assert_eq!(rig.poll(short), Waiting);
    rig.pass(Span(1));
    assert_eq!(rig.poll(short), Nothing);
    rig.pass(ms(1 << 40));
    assert_eq!(rig.poll(endless), Waiting);
}

#[test]
fn a_waiter_wakes_for_a_new_subtype_and_for_nothing_else() {
    let mut rig = Rig::new();
    let waiter = rig.block(take(RawTemplate::tagged("Work").field("id", &2)).blocking());
    rig.ok(write(job(1)));
    rig.ok(write(RawEntry::builder("Untagged").field("id", &2).build().unwrap()));
    assert_eq!(rig.poll(waiter), Waiting);
    rig.ok(write(RawEntry::builder("NeverSeen").tag("Work").field("id", &2).build().unwrap()));
    assert_eq!(rig.poll(waiter), Got(2));
}

#[test]
fn the_oldest_taker_wins_and_the_others_keep_their_deadlines() {
    let mut rig = Rig::new();
    let takers = [RawTemplate::any(), jobs(), only(1)]
        .map(|template| rig.block(take(template).timeout(ms(100))));
    rig.pass(ms(60));
    rig.ok(write(job(1)));
    assert_eq!(takers.map(|taker| rig.poll(taker)), [Got(1), Waiting, Waiting]);
    rig.pass(ms(40));
    assert_eq!([rig.poll(takers[1]), rig.poll(takers[2])], [Nothing, Nothing]);
}

#[test]
fn readers_behind_a_taker_get_the_entry_too() {
    let mut rig = Rig::new();
    let waiters =
        [read(jobs()), take(jobs()), read(jobs()), take(jobs())].map(|op| rig.block(op.blocking()));
    rig.ok(write(job(1)));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Got(1), Got(1), Got(1), Waiting]);
}

#[test]
fn an_update_replaces_one_match_or_does_nothing() {
    let mut rig = Rig::holding([1, 2]);
    assert_eq!(rig.call(update(only(9), job(3))), Nothing);
    assert_eq!(rig.call(update(jobs(), job(4))), Got(1));
    assert_eq!(rig.drain(), [2, 4]);
}

#[test]
fn a_malformed_entry_is_refused_and_changes_nothing() {
    let mut rig = Rig::new();
    for body in [&[][..], &[2, 0x18, 1], &[1, 1, 1, 1], &[9, 1]] {
        let refusal = rig.call(write(RawEntry::from_parts(job(1).shape().clone(), body.into())));
        assert!(matches!(refusal, Failed(Failure::Invalid(_))), "{refusal:?}");
    }
    assert_eq!(rig.engine.stats().entries, 0);
}
