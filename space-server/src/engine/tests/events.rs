use super::rig::*;

#[test]
fn each_registration_hears_each_later_match_once() {
    let mut rig = Rig::holding([1]);
    let templates = [only(2), jobs(), RawTemplate::tagged("Work"), RawTemplate::any(), only(9)];
    let mut listeners = templates.map(|template| rig.listen(notify(template)));
    rig.ok(write(job(2)));
    rig.ok(write(job(3)));
    rig.ok(write(job(4)).lease(Span::ZERO));
    let heard = listeners.each_mut().map(|listener| rig.heard(listener).unwrap());
    assert_eq!(heard, [vec![2], vec![2, 3], vec![2, 3], vec![2, 3], vec![]]);
    assert_eq!(rig.heard(&mut listeners[1]), Some(vec![]));
}

#[test]
fn an_entry_that_a_waiter_takes_at_once_is_still_announced() {
    let mut rig = Rig::new();
    let mut listener = rig.listen(notify(jobs()));
    rig.block(take(jobs()).blocking());
    rig.ok(write(job(1)));
    assert_eq!(rig.heard(&mut listener), Some(vec![1]));
}

#[test]
fn events_are_repeated_until_they_are_confirmed() {
    let mut rig = Rig::new();
    let lease = rig.grant(notify(jobs())).id;
    rig.ok(write(job(1)));
    rig.ok(write(job(2)));
    for (from, events) in [(1, vec![1, 2]), (1, vec![1, 2]), (2, vec![2])] {
        assert_eq!(rig.heard(&mut Listener { lease, from }), Some(events));
    }
}

#[test]
fn a_full_backlog_drops_its_oldest_events_and_shows_the_gap() {
    let mut rig = Rig::with(|limits| limits.event_backlog_bytes = 300);
    let registration = rig.grant(notify(jobs())).id;
    (1..=10).for_each(|id| drop(rig.ok(write(job(id)))));
    assert_eq!(
        rig.ok(Op::NextEvents { registration, from: 1 }),
        Reply::Events(9, vec![(job(9), Change::Visible), (job(10), Change::Visible)])
    );
    rig.ok(renew(registration, Span::ZERO));
    assert_eq!(rig.engine.stats().event_backlog_bytes, 0);
}

#[test]
fn nothing_is_delivered_past_the_lease() {
    let mut rig = Rig::new();
    let mut listener = rig.listen(notify(jobs()).lease(ms(10)));
    rig.ok(write(job(1)));
    rig.pass(ms(10));
    assert_eq!(rig.heard(&mut listener), None);
}

#[test]
fn only_its_own_client_gets_a_registrations_events() {
    let mut rig = Rig::new();
    let (registration, other) = (rig.grant(notify(jobs())).id, rig.remote(1));
    assert_eq!(
        rig.call_as(other, Op::NextEvents { registration, from: 1 }),
        Failed(Failure::UnknownLease)
    );
}

#[test]
fn an_outsider_hears_only_what_a_commit_publishes() {
    let mut rig = Rig::new();
    let (t, u) = (rig.begin(), rig.begin());
    let (mut outside, mut inside) =
        (rig.listen(notify(jobs())), rig.listen(notify(jobs()).within(&t)));
    for op in [
        write(job(1)).within(&t),
        write(job(2)).within(&t),
        take(only(1)).within(&t),
        write(job(3)).within(&u),
        abort(&u),
    ] {
        rig.ok(op);
    }
    assert_eq!((rig.heard(&mut outside), rig.heard(&mut inside)), (Some(vec![]), Some(vec![1, 2])));
    rig.ok(commit(&t));
    assert_eq!((rig.heard(&mut outside), rig.heard(&mut inside)), (Some(vec![2]), None));
}

#[test]
fn a_registration_under_a_transaction_also_hears_public_writes() {
    let mut rig = Rig::new();
    let (t, u) = (rig.begin(), rig.begin());
    let (mut outside, mut inside) =
        (rig.listen(notify(jobs())), rig.listen(notify(jobs()).within(&t)));
    assert_ne!(outside.lease, inside.lease);
    for op in [write(job(1)).within(&t), write(job(2)).within(&u), write(job(3))] {
        rig.ok(op);
    }
    assert_eq!(
        (rig.heard(&mut outside), rig.heard(&mut inside)),
        (Some(vec![3]), Some(vec![1, 3]))
    );
    rig.ok(commit(&u));
    assert_eq!(rig.heard(&mut inside), Some(vec![2]));
}

#[test]
fn a_registration_ends_with_its_transaction_but_its_last_events_can_be_fetched() {
    for end in ENDINGS {
        let mut rig = Rig::new();
        let t = rig.begin();
        let mut listener = rig.listen(notify(jobs()).within(&t));
        for op in [write(job(1)).within(&t), end(&t), write(job(2))] {
            rig.ok(op);
        }
        assert_eq!(rig.call(renew(listener.lease, ms(1))), Failed(Failure::UnknownLease));
        assert_eq!([rig.heard(&mut listener), rig.heard(&mut listener)], [Some(vec![1]), None]);
        assert_eq!(rig.engine.stats().registrations, 0);
    }
}

#[test]
fn aborted_takes_released_locks_and_renewals_are_no_events() {
    let mut rig = Rig::holding([1]);
    let (t, lease) = (rig.begin(), rig.grant(write(job(2))).id);
    let mut listener = rig.listen(notify(jobs()));
    for op in [take(only(1)).within(&t), read(only(2)).within(&t), abort(&t), renew(lease, ms(5))] {
        rig.ok(op);
    }
    assert_eq!(rig.heard(&mut listener), Some(vec![]));
}

#[test]
fn when_all_backlogs_together_are_too_large_only_the_slow_listener_pays() {
    let mut rig = Rig::with(|limits| {
        (limits.memory_bytes, limits.event_backlog_bytes) = (64 << 20, usize::MAX)
    });
    let (slow, mut prompt) =
        (rig.grant(notify(RawTemplate::of_type("Blob"))).id, rig.listen(notify(jobs())));
    let blob = RawEntry::builder("Blob")
        .field("id", &0)
        .payload("bulk", &"x".repeat(100_000))
        .build()
        .unwrap();
    for round in 0..500 {
        for op in [
            write(blob.clone()),
            take(RawTemplate::of_type("Blob")),
            write(job(round)),
            write(job(round)),
        ] {
            rig.ok(op);
        }
        assert_eq!(rig.heard(&mut prompt), Some(vec![round, round]));
        assert!(rig.engine.stats().event_backlog_bytes <= 32 << 20);
    }
    assert!(matches!(
        rig.ok(Op::NextEvents { registration: slow, from: 1 }),
        Reply::Events(2.., _)
    ));
}

#[test]
fn a_listener_that_is_ahead_of_the_space_is_told_that_its_registration_is_gone() {
    let mut rig = Rig::new();
    let lease = rig.grant(notify(jobs())).id;
    assert_eq!(rig.heard(&mut Listener { lease, from: 5 }), None);
}
