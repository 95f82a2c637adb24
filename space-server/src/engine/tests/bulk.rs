use super::durable::Durable;
use super::rig::*;

fn write_jobs(ids: impl IntoIterator<Item = u64>) -> Op {
    write_all(ids.into_iter().map(job), Span::FOREVER, Span::ZERO)
}

#[test]
fn a_batch_with_one_entry_too_many_or_too_large_writes_nothing() {
    let large = RawEntry::builder("Job").field("id", &"x".repeat(200)).build().unwrap();
    let other = |name| RawEntry::builder(name).build().unwrap();
    let mut rig = Rig::with(|limits| {
        (limits.memory_bytes, limits.entry_bytes, limits.types) = (2000, 100, 2)
    });
    for (entries, refusal) in [
        (vec![job(1); 20], limit("memory_bytes", 2000)),
        (vec![job(1), large], limit("entry_bytes", 100)),
        (vec![job(1), other("A"), other("B")], limit("types", 2)),
    ] {
        assert_eq!(rig.call(write_all(entries, Span::FOREVER, Span::ZERO)), refusal);
    }
    rig.ok(write_jobs([]));
    rig.ok(write_jobs([7, 7, 7]));
    assert_eq!(rig.drain(), [7, 7, 7]);
}

#[test]
fn a_waiting_batch_take_gets_all_that_one_change_leaves_to_it() {
    let mut rig = Rig::new();
    let older = rig.block(take(only(3)).blocking());
    let batch = rig.block(take_many([jobs(), only(2), jobs()], 10).blocking());
    let reader = rig.block(read(only(4)).blocking());
    let timed = rig.block(take_many([only(9)], 10).timeout(ms(5)));
    rig.ok(write_jobs(1..5));
    assert_eq!(
        [older, batch, reader].map(|call| rig.poll(call)),
        [Got(3), GotAll(vec![1, 2, 4]), Got(4)]
    );
    rig.pass(ms(5));
    assert_eq!((rig.poll(timed), rig.engine.stats().waiters), (Nothing, 0));
}

#[test]
fn a_quiet_clients_batch_take_is_offered_one_entry_and_gets_the_rest_with_its_claim() {
    let mut rig = Rig::new();
    let client = rig.remote(1);
    let batch = rig.start_as(client, take_many([jobs()], 10).blocking());
    rig.pass(ms(500));
    rig.ok(write_jobs(1..4));
    assert_eq!((rig.poll(batch), rig.call(count(jobs()))), (Waiting, Counted(2)));
    rig.send(client, ClientMessage::Claim(batch.request));
    assert_eq!(rig.poll(batch), GotAll(vec![1, 2, 3]));
}

#[test]
fn a_batch_take_is_repeated_or_given_back_whole_after_a_restart() {
    let mut space = Durable::new(Rig::holding(1..5));
    let client = space.rig.remote(1);
    let batch = space.rig.start_as(client, take_many([jobs()], 3));
    let rig = space.restart();
    rig.connect(resumption(1)).unwrap();
    rig.resend(batch, take_many([jobs()], 3));
    assert_eq!((rig.poll(batch), rig.call(count(jobs()))), (GotAll(vec![1, 2, 3]), Counted(1)));
    rig.abandon(batch);
    assert_eq!(space.restart().drain(), [1, 2, 3, 4]);
}

#[test]
fn a_batch_needs_a_template_a_limit_and_room_for_its_indexes() {
    let mut rig = Rig::with(|limits| limits.indexes_per_type = 16);
    rig.ok(write(job(1)));
    for op in [
        take_many(None::<RawTemplate>, 1),
        take_many([jobs()], 0),
        register(Interest::Contents, None::<RawTemplate>),
    ] {
        assert!(matches!(rig.call(op), Failed(Failure::Invalid(_))));
    }
    let each_with_its_own_field =
        (0..17).map(|number| jobs().field(&format!("f{number}"), &None::<u8>));
    assert_eq!(rig.call(take_many(each_with_its_own_field, 1)), limit("indexes_per_type", 16));
    assert_eq!(rig.call(take_many((0..100).map(only), 5)), GotAll(vec![1]));
}

#[test]
fn batch_takes_that_wait_for_each_other_are_a_deadlock() {
    let mut rig = Rig::holding([1, 2]);
    let (first, second) = (rig.begin(), rig.begin());
    rig.ok(take(only(1)).within(&first));
    rig.ok(take(only(2)).within(&second));
    let survivor = rig.block(take_many([only(8), only(2)], 5).blocking().within(&first));
    rig.block(take_many([only(9), only(1)], 5).blocking().within(&second));
    rig.pass(ms(6000));
    assert_eq!(rig.poll(survivor), GotAll(vec![2]));
}

#[test]
fn removal_goes_in_steps_and_spares_locked_and_newer_entries() {
    let mut rig = Rig::new();
    rig.call(read(jobs()));
    rig.ok(write_jobs(0..SLICE as u64 + 3));
    let reader = rig.begin();
    rig.ok(read(jobs()).within(&reader));
    let Reply::Removed(count, before) = rig.ok(remove(jobs())) else { panic!("nothing went") };
    assert_eq!(count, SLICE as u64);
    rig.ok(write(job(7)));
    let rest = Op::Remove { template: jobs().__encode().unwrap(), before, under: None };
    assert_eq!(rig.ok(rest), Reply::Removed(2, None));
    rig.ok(abort(&reader));
    assert_eq!(rig.drain(), [0, 7]);
}

#[test]
fn a_match_set_is_its_clients_alone_lasts_through_a_restart_and_ends_with_its_lease() {
    let mut space = Durable::new(Rig::holding(1..4));
    let reader = ConnectRequest { access: Access::ReadOnly, ..arrival(1) };
    let client = space.rig.connect(reader).unwrap();
    let open = space.rig.start_as(client, register(Interest::Contents, [jobs()]).lease(ms(2000)));
    let Some(Reply::Registered(set)) = space.rig.replies.remove(&open) else { panic!("no set") };
    let page = || Op::NextPage { set: set.id, from: Serial::MIN, max: 10, under: None };
    let rig = space.restart();
    rig.connect(ConnectRequest { resume: true, ..reader }).unwrap();
    rig.ok(write(job(4)));
    assert_eq!(
        [rig.call_as(client, page()), rig.call(page())],
        [GotAll(vec![1, 2, 3]), Failed(Failure::UnknownLease)]
    );
    rig.pass(ms(1000));
    assert_eq!(rig.call_as(client, page()), Failed(Failure::UnknownLease));
}
