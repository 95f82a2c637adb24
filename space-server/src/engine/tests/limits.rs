use super::rig::*;

fn with_value(type_name: &str, value: &impl serde::Serialize) -> Op {
    write(RawEntry::builder(type_name).field("id", &1).field("value", value).build().unwrap())
}

#[test]
fn an_entry_is_accepted_at_each_limit_and_refused_past_it() {
    let mut rig =
        Rig::with(|limits| (limits.entry_bytes, limits.fields, limits.value_depth) = (10, 2, 2));
    assert_eq!(
        [with_value("Job", &"123456"), with_value("Job", &"1234567")].map(|op| rig.call(op)),
        [Done, limit("entry_bytes", 10)]
    );
    assert_eq!(
        [with_value("Job", &[[1]]), with_value("Job", &[[[1]]])].map(|op| rig.call(op)),
        [Done, limit("value_depth", 2)]
    );
    let wide =
        RawEntry::builder("Job").field("a", &1).field("b", &1).field("c", &1).build().unwrap();
    assert_eq!(rig.call(write(wide)), limit("fields", 2));
    assert_eq!(rig.engine.stats().entries, 2);
}

#[test]
fn a_large_template_is_refused() {
    let mut rig = Rig::with(|limits| limits.template_bytes = 4);
    assert_eq!(rig.call(read(jobs().field("id", "1234"))), limit("template_bytes", 4));
}

#[test]
fn types_without_entries_do_not_count() {
    let mut rig = Rig::with(|limits| limits.types = 2);
    assert_eq!(
        ["A", "B", "C"].map(|name| rig.call(with_value(name, &0))),
        [Done, Done, limit("types", 2)]
    );
    rig.ok(take(RawTemplate::of_type("A")));
    assert_eq!(["C", "A"].map(|name| rig.call(with_value(name, &0))), [Done, limit("types", 2)]);
    assert_eq!(
        [rig.call(read(RawTemplate::of_type("A"))), rig.call(read(RawTemplate::of_type("C")))],
        [Nothing, Got(1)]
    );
}

#[test]
fn at_the_memory_limit_only_writes_are_refused() {
    let mut rig = Rig::with(|limits| limits.memory_bytes = 450);
    let t = rig.begin();
    rig.ok(write(job(1)));
    rig.ok(write(job(2)).within(&t));
    let larger = RawEntry::builder("Job").field("id", &"x".repeat(100)).build().unwrap();
    assert_eq!(
        [rig.call(write(job(3))), rig.call(update(only(1), larger))],
        [limit("memory_bytes", 450), limit("memory_bytes", 450)]
    );
    assert_eq!(
        [rig.call(commit(&t)), rig.call(take(jobs())), rig.call(write(job(3)))],
        [Done, Got(1), Done]
    );
}

#[test]
fn what_waits_has_a_share_of_the_memory() {
    let bulky = jobs().field("id", &"x".repeat(1_000_000));
    let bulky_entry = RawEntry::builder("Job")
        .field("id", &2)
        .payload("bulk", &"x".repeat(1_000_000))
        .build()
        .unwrap();
    for op in [read(&bulky).blocking(), notify(&bulky), update(only(1), bulky_entry)] {
        let mut rig = Rig::with(|limits| limits.memory_bytes = 2000);
        let t = rig.begin();
        rig.ok(write(job(1)).within(&t));
        let accepted =
            (0..40).take_while(|_| rig.call(op.clone()) != limit("memory_bytes", 2000)).count();
        assert_eq!(accepted, 33);
    }
}

#[test]
fn names_count_toward_the_memory() {
    let mut rig = Rig::with(|limits| limits.memory_bytes = 2000);
    let tagged =
        (0..10).fold(RawEntry::builder("Job"), |entry, tag| entry.tag(&format!("{tag:0100}")));
    assert_eq!(rig.call(write(tagged.build().unwrap())), limit("memory_bytes", 2000));
}

#[test]
fn one_clients_calls_are_bounded_without_harm_to_others() {
    let mut rig = Rig::with(|limits| {
        (limits.blocked_calls, limits.registrations, limits.open_calls) = (1, 1, 3)
    });
    let client = rig.remote(1);
    let ops = [
        take(only(9)).blocking(),
        take(only(9)).blocking(),
        notify(jobs()),
        notify(jobs()),
        write(job(1)),
        write(job(2)),
    ];
    let results = [
        Waiting,
        limit("blocked_calls", 1),
        Done,
        limit("registrations", 1),
        Done,
        limit("open_calls", 3),
    ];
    assert_eq!(ops.map(|op| rig.call_as(client, op)), results);
    rig.block(take(only(9)).blocking());
}

#[test]
fn a_refused_child_leaves_its_parent_unharmed() {
    let mut rig = Rig::with(|limits| (limits.transaction_depth, limits.transactions) = (2, 3));
    let p = rig.begin();
    let c = rig.child(&p);
    assert_eq!(rig.call(begin().within(&c)), limit("transaction_depth", 2));
    rig.begin();
    assert_eq!(rig.call(begin().within(&p)), limit("transactions", 3));
    assert_eq!([rig.call(commit(&c)), rig.call(commit(&p))], [Done, Done]);
}

#[test]
fn a_full_server_still_lets_a_client_replace_its_connection() {
    let mut rig = Rig::with(|limits| limits.connections = 2);
    let client = rig.remote(1);
    assert_eq!(
        [rig.connect(arrival(2)), rig.connect(resumption(1))],
        [Err(Rejection::Full(2)), Ok(client)]
    );
    rig.disconnect(client);
    for number in 2..10 {
        let client = rig.remote(number);
        rig.disconnect(client);
    }
    assert_eq!(rig.engine.stats().clients, 3);
}

#[test]
fn a_read_only_client_can_look_and_listen_and_no_more() {
    let mut rig = Rig::holding([1]);
    let (t, reader) = (
        rig.begin(),
        rig.connect(ConnectRequest { access: Access::ReadOnly, ..arrival(1) }).unwrap(),
    );
    for op in [
        write(job(2)),
        take(jobs()),
        update(jobs(), job(2)),
        begin(),
        commit(&t),
        abort(&t),
        read(jobs()).within(&t),
    ] {
        assert_eq!(rig.call_as(reader, op), Failed(Failure::ReadOnly));
    }
    assert_eq!(
        [rig.call_as(reader, read(jobs())), rig.call_as(reader, count(jobs()))],
        [Got(1), Counted(1)]
    );
    let key = rig.start_as(reader, notify(jobs()));
    let Some(Reply::Registered(own)) = rig.replies.remove(&key) else {
        panic!("it did not register")
    };
    assert_eq!(rig.call_as(reader, renew(own.id, ms(5))), Done);
}
