use super::durable::{DOWNTIME, Durable};
use super::rig::*;

#[test]
fn writes_takes_renewals_and_cancels_all_hold() {
    let mut space = Durable::new(Rig::holding([1, 2]));
    let rig = &mut space.rig;
    let [renewed, cancelled, _expiring] =
        [3, 4, 5].map(|id| rig.grant(write(job(id)).lease(ms(DOWNTIME))).id);
    for op in [
        take(only(1)),
        renew(renewed, ms(60_000)),
        renew(cancelled, Span::ZERO),
        update(only(2), job(6)),
    ] {
        rig.ok(op);
    }
    let rig = space.restart();
    assert_ne!(rig.grant(write(job(7))).id.epoch, renewed.epoch);
    assert_eq!(rig.call(renew(renewed, ms(5))), Done);
    assert_eq!(rig.drain(), [3, 6, 7]);
}

#[test]
fn a_lease_ends_when_it_was_first_promised_however_often_the_server_restarts() {
    let mut space = Durable::new(Rig::new());
    space.rig.ok(write(job(1)).lease(ms(4 * DOWNTIME)));
    for _ in 0..3 {
        assert_eq!(space.restart().call(read(jobs())), Got(1));
    }
    space.rig.pass(Span(ms(DOWNTIME).0 - 1));
    assert_eq!(space.rig.call(read(jobs())), Got(1));
    space.rig.pass(Span(1));
    assert_eq!(space.rig.call(read(jobs())), Nothing);
}

#[test]
fn what_was_seen_to_expire_stays_gone_when_the_clock_is_set_back() {
    let mut space = Durable::new(Rig::new());
    let rig = &mut space.rig;
    // Too many for one sweep, so that most are still stored although they were seen to be gone.
    (0..3000).for_each(|id| drop(rig.ok(write(job(id)).lease(ms(10)))));
    rig.now = rig.now.after(ms(10));
    let other = RawTemplate::of_type("Other");
    assert_eq!(rig.call(read(other)), Nothing);
    assert!(rig.engine.stats().entries > 0);
    let rig = space.restart_at(Time(0));
    rig.pass(Span::ZERO);
    assert_eq!(rig.engine.stats().entries, 0);
}

#[test]
fn an_open_transaction_is_undone_and_its_client_is_told() {
    let mut space = Durable::new(Rig::holding([1, 2]));
    let rig = &mut space.rig;
    let (open, committed) = (rig.begin(), rig.begin());
    let child = rig.child(&open);
    for op in [
        update(only(1), job(3)).within(&child),
        commit(&child),
        update(only(2), job(4)).within(&committed),
        commit(&committed),
    ] {
        rig.ok(op);
    }
    space.restart();
    let rig = space.restart();
    assert_eq!(
        [commit(&open), commit(&child), commit(&committed)].map(|op| rig.call(op)),
        [cannot_commit(AbortCause::Restart), cannot_commit(AbortCause::Restart), Done]
    );
    assert!(rig.call(write(job(5)).within(&open)).is_cannot_join());
    assert_eq!(rig.drain(), [1, 4]);
}

#[test]
fn a_commit_that_has_been_forgotten_is_never_called_an_abort() {
    let mut space = Durable::new(Rig::with(|limits| limits.outcomes = 1));
    let [forgotten, remembered] = [(); 2].map(|()| space.rig.begin());
    space.rig.ok(commit(&forgotten));
    space.rig.ok(commit(&remembered));
    space.rig.engine.poll_effects();
    space.rig.engine.begin_snapshot().0.into_iter().for_each(|effect| space.stored.apply(effect));
    let rig = space.restart();
    assert_eq!(
        [rig.call(commit(&forgotten)), rig.call(commit(&remembered))],
        [Failed(Failure::OutcomeUnknown), Done]
    );
}

#[test]
fn calls_that_are_sent_again_after_a_restart_take_effect_once() {
    let mut space = Durable::new(Rig::holding([1, 2]));
    let rig = &mut space.rig;
    let (client, t, lease) = (rig.remote(1), rig.begin(), rig.grant(write(job(3))).id);
    rig.ok(write(job(4)).within(&t));
    let ops = [
        write(job(5)),
        take(only(1)),
        update(only(2), job(6)),
        renew(lease, Span::ZERO),
        notify(only(9)),
        commit(&t),
    ];
    let keys = ops.clone().map(|op| rig.start_as(client, op));
    let first_answers = std::mem::take(&mut rig.replies);
    space.restart();
    let rig = space.restart();
    assert_eq!(rig.connect(resumption(1)), Ok(client));
    keys.into_iter().zip(ops).for_each(|(key, op)| rig.resend(key, op));
    assert_eq!(rig.replies, first_answers);
    rig.abandon(keys[1]);
    assert_eq!(space.restart().drain(), [1, 4, 5, 6]);
}

#[test]
fn an_unacknowledged_take_does_not_come_back_by_itself() {
    let mut space = Durable::new(Rig::holding([1]));
    let client = space.rig.remote(1);
    space.rig.start_as(client, take(jobs()));
    let rig = space.restart();
    let waiter = rig.block(read(jobs()).if_exists());
    rig.pass(ms(40_000));
    assert_eq!((rig.poll(waiter), rig.engine.stats().entries), (Nothing, 0));
}

#[test]
fn only_what_a_reply_reveals_is_urgent() {
    let mut space = Durable::new(Rig::holding([1, 2]));
    let client = space.rig.remote(1);
    space.store();
    let t = space.rig.begin();
    for op in [
        read(jobs()),
        take(only(2)).within(&t),
        write(job(3)).within(&t),
        notify(jobs()).within(&t),
    ] {
        space.rig.ok(op);
    }
    assert_eq!(space.store(), None);
    for (settle, urgency) in [
        (Rig::abandon as fn(&mut Rig, CallKey), Urgency::BeforeReplies),
        (Rig::acknowledge, Urgency::Lazy),
    ] {
        let taken = space.rig.start_as(client, take(jobs()));
        assert_eq!(space.store(), Some(Urgency::BeforeReplies));
        settle(&mut space.rig, taken);
        assert_eq!(space.store(), Some(urgency));
    }
    space.rig.ok(commit(&t));
    assert_eq!(space.store(), Some(Urgency::BeforeReplies));
}

/// Writes a job, and gives the sequence number of its event.
fn next_sequence(rig: &mut Rig, registration: LeaseId, from: u64) -> u64 {
    let client = rig.connect(resumption(1)).unwrap();
    rig.ok(write(job(1)));
    let key = rig.start_as(client, Op::NextEvents { registration, from });
    let Some(Reply::Events(first, events)) = rig.replies.remove(&key) else {
        panic!("no event came")
    };
    assert_eq!(events, [(job(1), Change::Visible)]);
    first
}

#[test]
fn a_registration_goes_on_with_rising_numbers_and_a_gap_only_after_a_crash() {
    let mut space = Durable::new(Rig::new());
    let (client, t) = (space.rig.remote(1), space.rig.begin());
    space.rig.start_as(client, notify(jobs()).within(&t));
    let key = space.rig.start_as(client, notify(jobs()));
    let Some(Reply::Registered(Grant { id, .. })) = space.rig.replies.remove(&key) else {
        panic!("it did not register")
    };
    let mut last = next_sequence(space.restart(), id, 1);
    assert_eq!((last, space.rig.engine.stats().registrations), (1, 1));
    for is_orderly in [false, false, true] {
        if is_orderly {
            space.rig.engine.handle_stop(space.rig.now);
        }
        let next = next_sequence(space.restart(), id, last + 1);
        assert!(next > last && (next == last + 1) == is_orderly);
        last = next;
    }
}

#[test]
fn after_a_crash_in_relaxed_mode_all_clients_are_forgotten() {
    for is_orderly in [false, true] {
        let engine = Engine::recover(
            Stored::default(),
            Run { relaxed: true, ..RUN },
            Limits::default(),
            START,
        );
        let mut space = Durable::new(Rig::around(engine, START));
        space.rig.remote(1);
        if is_orderly {
            space.rig.engine.handle_stop(START);
        }
        space.restart();
        assert_eq!(
            space.restart().connect(resumption(1)).err(),
            (!is_orderly).then_some(Rejection::Forgotten)
        );
    }
}

#[test]
fn lower_limits_keep_nothing_that_was_stored_out() {
    let mut space = Durable::new(Rig::holding(0..10));
    space.store();
    let limits = Limits { memory_bytes: 1, entry_bytes: 1, ..Limits::default() };
    assert_eq!(
        Rig::around(Engine::recover(space.stored, RUN, limits, START), START).drain(),
        Vec::from_iter(0..10)
    );
}
