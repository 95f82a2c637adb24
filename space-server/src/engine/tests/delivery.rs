use super::rig::*;

/// A remote client's take that has waited long enough to need an offer.
fn quiet_taker(rig: &mut Rig, number: u8) -> CallKey {
    let client = rig.remote(number);
    let key = rig.start_as(client, take(jobs()).blocking());
    rig.pass(ms(60));
    key
}

fn offered(rig: &mut Rig) -> Vec<CallKey> {
    let offers = rig.notices.drain(..).filter_map(|(client, notice)| match notice {
        ServerMessage::Offer(request) => Some(CallKey { client, request }),
        _ => None,
    });
    offers.collect()
}

#[test]
fn an_entry_that_is_given_back_keeps_its_place_and_lease() {
    let mut rig = Rig::new();
    let client = rig.remote(1);
    rig.ok(write(job(1)).lease(ms(100)));
    rig.ok(write(job(2)));
    let taken = rig.start_as(client, take(jobs()));
    assert_eq!([rig.poll(taken), rig.call(count(jobs()))], [Got(1), Counted(1)]);
    rig.abandon(taken);
    assert_eq!(rig.call(read(jobs())), Got(1));
    rig.pass(ms(100));
    assert_eq!(rig.drain(), [2]);
}

#[test]
fn a_delivered_entry_is_locked_until_it_is_settled() {
    let cases = [
        (Rig::acknowledge as fn(&mut Rig, CallKey), [Nothing, Failed(Failure::UnknownLease)]),
        (Rig::abandon, [Got(1), Done]),
    ];
    for (settle, results) in cases {
        let mut rig = Rig::new();
        let (client, lease) = (rig.remote(1), rig.grant(write(job(1))).id);
        let taken = rig.start_as(client, take(jobs()));
        let waiters = [read(jobs()).if_exists(), renew(lease, ms(100))].map(|op| rig.block(op));
        settle(&mut rig, taken);
        assert_eq!(waiters.map(|waiter| rig.poll(waiter)), results);
    }
}

#[test]
fn a_cancel_does_not_wait_long_for_a_stuck_taker_and_prevents_a_return() {
    let mut rig = Rig::new();
    let (client, lease) = (rig.remote(1), rig.grant(write(job(1))).id);
    let taken = rig.start_as(client, take(jobs()));
    let cancel = rig.block(renew(lease, Span::ZERO));
    rig.pass(ms(1000));
    rig.abandon(taken);
    assert_eq!((rig.poll(cancel), rig.engine.stats().entries), (Done, 0));
}

#[test]
fn a_call_that_is_sent_again_repeats_its_answer_and_not_its_effect() {
    let mut rig = Rig::holding([1]);
    rig.ok(write(job(2)).lease(ms(10)));
    let (client, lease) = (rig.remote(1), rig.grant(write(job(3))).id);
    let ops = [
        write(job(4)),
        take(only(2)),
        update(only(1), job(5)),
        renew(lease, Span::ZERO),
        notify(jobs()),
        begin(),
    ];
    let keys = ops.clone().map(|op| rig.start_as(client, op));
    let first_answers = std::mem::take(&mut rig.replies);
    rig.disconnect(client);
    rig.pass(ms(30_000));
    assert_eq!(rig.connect(resumption(1)), Ok(client));
    keys.into_iter().zip(ops).for_each(|(key, op)| rig.resend(key, op));
    assert_eq!(rig.replies, first_answers);
    assert_eq!(rig.drain(), [4, 5]);
}

#[test]
fn a_large_resend_that_its_own_abandon_overtakes_does_not_run_again() {
    let mut rig = Rig::new();
    let client = rig.remote(1);
    let large = write(
        RawEntry::builder("Job")
            .field("id", &1)
            .payload("bulk", &vec![0_u8; LARGE_BYTES])
            .build()
            .unwrap(),
    );
    let key = rig.start_as(client, large.clone());
    assert_eq!(rig.poll(key), Done);
    rig.connect(resumption(1)).unwrap();
    rig.send(client, ClientMessage::Expect(key.request));
    rig.abandon(key);
    rig.send(client, ClientMessage::Call(key.request, large));
    assert_eq!(rig.drain(), [1]);
}

#[test]
fn a_waiter_from_an_earlier_connection_is_not_answered_on_the_next() {
    let mut rig = Rig::new();
    let client = rig.remote(1);
    let key = rig.start_as(client, take(jobs()).timeout(ms(10)));
    rig.connect(resumption(1)).unwrap();
    rig.pass(ms(10));
    assert_eq!((rig.poll(key), rig.engine.stats().waiters), (Waiting, 0));
}

#[test]
fn a_client_that_stays_away_is_forgotten_and_its_takes_are_final() {
    let mut rig = Rig::holding([1]);
    let client = rig.remote(1);
    for op in [take(jobs()), notify(jobs()), take(jobs()).blocking()] {
        rig.start_as(client, op);
    }
    rig.disconnect(client);
    assert_eq!(rig.engine.stats().waiters, 0);
    rig.pass(ms(40_000));
    assert_eq!(rig.connect(resumption(1)), Err(Rejection::Forgotten));
    assert_eq!(rig.engine.stats(), crate::Stats { clients: 1, ..Default::default() });
}

#[test]
fn a_client_id_is_bound_to_its_token() {
    let mut rig = Rig::new();
    rig.remote(1);
    assert_eq!(
        rig.connect(ConnectRequest { access: Access::ReadOnly, ..resumption(1) }),
        Err(Rejection::OtherToken)
    );
}

#[test]
fn abandoning_a_registration_or_a_begin_ends_it() {
    let mut rig = Rig::new();
    let client = rig.remote(1);
    for op in [notify(jobs()), begin()] {
        let key = rig.start_as(client, op);
        rig.abandon(key);
    }
    assert_eq!((rig.engine.stats().registrations, rig.engine.stats().transactions), (0, 0));
}

#[test]
fn a_quiet_waiter_gets_its_entry_by_claiming_an_offer() {
    let mut rig = Rig::new();
    let taker = quiet_taker(&mut rig, 1);
    rig.send(taker.client, ClientMessage::Ping);
    rig.ok(write(job(1)));
    assert_eq!(
        (offered(&mut rig), rig.poll(taker), rig.call(take(jobs()))),
        (vec![taker], Waiting, Nothing)
    );
    rig.send(taker.client, ClientMessage::Claim(taker.request));
    assert_eq!(rig.poll(taker), Got(1));
}

#[test]
fn an_unclaimed_offer_moves_on_and_its_client_is_passed_over_until_it_is_heard() {
    let mut rig = Rig::new();
    let (dead, alive) = (quiet_taker(&mut rig, 1), rig.block(take(jobs()).blocking()));
    rig.ok(write(job(1)));
    rig.pass(ms(1000));
    assert_eq!((offered(&mut rig), rig.poll(alive)), (vec![dead], Got(1)));
    rig.ok(write(job(2)));
    assert_eq!((offered(&mut rig), rig.call(read(jobs()))), (vec![], Got(2)));
    rig.send(dead.client, ClientMessage::Claim(dead.request));
    assert_eq!(rig.poll(dead), Got(2));
}

/// Has every offer claimed `delay` later, while its client pings, until a taker has the entry.
fn claim_slowly(rig: &mut Rig, takers: &[CallKey], delay: u64) -> CallKey {
    let mut claims = std::collections::VecDeque::new();
    for now in (0..60_000).step_by(100) {
        claims.extend(offered(rig).into_iter().map(|taker| (now + delay, taker)));
        while let Some((_, taker)) = claims.pop_front_if(|(due, _)| *due <= now) {
            rig.send(taker.client, ClientMessage::Claim(taker.request));
            if rig.poll(taker) != Waiting {
                return taker;
            }
        }
        rig.pass(ms(100));
        takers.iter().for_each(|taker| rig.send(taker.client, ClientMessage::Ping));
    }
    panic!("with claims {delay} ms late, nobody got the entry");
}

#[test]
fn waiters_that_all_claim_too_late_do_not_pass_an_entry_round_for_ever() {
    for delay in [1500, 3000, 10_000] {
        let mut rig = Rig::new();
        let takers: Vec<_> = (1..=12).map(|number| quiet_taker(&mut rig, number)).collect();
        rig.ok(write(job(1)));
        claim_slowly(&mut rig, &takers, delay);
        assert_eq!(rig.call(read(jobs())), Nothing, "{delay}");
    }
}

#[test]
fn a_slow_client_that_dies_holds_up_an_entry_for_twice_its_last_claim() {
    let mut rig = Rig::new();
    let slow = quiet_taker(&mut rig, 1);
    rig.ok(write(job(1)));
    claim_slowly(&mut rig, &[slow], 3000);
    rig.start_as(slow.client, take(jobs()).blocking());
    let alive = rig.block(take(jobs()).blocking());
    rig.pass(ms(60));
    rig.ok(write(job(2)));
    rig.pass(ms(5999));
    assert_eq!(rig.poll(alive), Waiting);
    rig.pass(ms(1));
    assert_eq!(rig.poll(alive), Got(2));
}

#[test]
fn many_dead_waiters_hold_up_an_entry_no_longer_than_a_few() {
    let mut rig = Rig::new();
    for number in 1..=200 {
        let client = rig.remote(number);
        rig.start_as(client, take(jobs()).blocking());
    }
    rig.pass(ms(60));
    let alive = rig.block(take(jobs()).blocking());
    rig.ok(write(job(1)));
    rig.pass(ms(2000));
    assert_eq!(rig.poll(alive), Got(1));
}

#[test]
fn a_claim_of_an_entry_that_has_expired_goes_on_waiting() {
    let mut rig = Rig::new();
    let taker = quiet_taker(&mut rig, 1);
    rig.ok(write(job(1)).lease(ms(10)));
    rig.pass(ms(10));
    rig.send(taker.client, ClientMessage::Claim(taker.request));
    assert_eq!(rig.poll(taker), Waiting);
    rig.ok(write(job(2)));
    assert_eq!(rig.poll(taker), Got(2));
}

#[test]
fn an_offer_ends_with_its_call_its_connection_or_its_transaction() {
    let endings: [fn(&mut Rig, CallKey, &TransactionId); 4] = [
        |rig, key, _| rig.abandon(key),
        |rig, key, _| rig.disconnect(key.client),
        |rig, _, t| drop(rig.ok(abort(t))),
        |rig, _, t| drop(rig.ok(commit(t))),
    ];
    for end in endings {
        let mut rig = Rig::new();
        let (client, t) = (rig.remote(1), rig.begin());
        let taker = rig.start_as(client, take(jobs()).blocking().within(&t));
        rig.pass(ms(60));
        rig.ok(write(job(1)));
        assert_eq!(offered(&mut rig), [taker]);
        end(&mut rig, taker, &t);
        assert_eq!(rig.drain(), [1]);
    }
}
