use super::rig::*;

#[test]
fn a_remembered_outcome_answers_repeated_and_opposite_requests() {
    let mut rig = Rig::new();
    let (t, u) = (rig.begin(), rig.begin());
    assert_eq!(rig.state(&t), TransactionState::Active);
    assert_eq!(
        [commit(&t), commit(&t), abort(&t)].map(|op| rig.call(op)),
        [Done, Done, Failed(TransactionError::CannotAbort.into())]
    );
    assert_eq!(
        [abort(&u), abort(&u), commit(&u)].map(|op| rig.call(op)),
        [Done, Done, cannot_commit(AbortCause::Requested)]
    );
    assert_eq!(
        [rig.state(&t), rig.state(&u)],
        [TransactionState::Committed, TransactionState::Aborted]
    );
}

#[test]
fn old_outcomes_are_forgotten() {
    let mut rig = Rig::with(|limits| limits.outcomes = 2);
    let transactions = [rig.begin(), rig.begin(), rig.begin()];
    transactions.iter().for_each(|t| drop(rig.ok(commit(t))));
    assert_eq!(
        transactions.map(|t| rig.call(commit(&t))),
        [Failed(Failure::OutcomeUnknown), Done, Done]
    );
}

#[test]
fn a_forgotten_transaction_is_called_unknown_only_if_it_cannot_have_committed() {
    let mut rig = Rig::with(|limits| limits.outcomes = 1);
    let (committed, aborted, parent) = (rig.begin(), rig.begin(), rig.begin());
    let (child, last) = (rig.child(&parent), rig.begin());
    for op in [commit(&committed), abort(&aborted), commit(&child), abort(&last)] {
        rig.ok(op);
    }
    for end in ENDINGS {
        assert_eq!(rig.call(end(&committed)), Failed(Failure::OutcomeUnknown));
        assert_eq!(rig.call(end(&child)), Failed(Failure::OutcomeUnknown));
        assert_eq!(rig.call(end(&aborted)), Failed(TransactionError::Unknown.into()));
    }
}

#[test]
fn an_ended_transaction_fails_its_waiters_and_takes_no_more_work() {
    for end in ENDINGS {
        let mut rig = Rig::holding([1]);
        let t = rig.begin();
        let waiter = rig.block(take(only(2)).blocking().within(&t));
        rig.ok(end(&t));
        assert!(rig.poll(waiter).is_cannot_join());
        for op in [
            write(job(3)),
            take(jobs()),
            update(jobs(), job(3)),
            count(jobs()),
            notify(jobs()),
            begin(),
        ] {
            assert!(rig.call(op.within(&t)).is_cannot_join());
        }
        assert_eq!(rig.drain(), [1]);
    }
}

#[test]
fn an_expired_transaction_releases_its_locks_and_cannot_commit() {
    let mut rig = Rig::holding([1]);
    let t = rig.begun(begin().lease(ms(10)));
    rig.ok(take(jobs()).within(&t));
    rig.pass(ms(10));
    assert_eq!((rig.call(commit(&t)), rig.drain()), (cannot_commit(AbortCause::Expired), vec![1]));
}

#[test]
fn the_same_number_from_another_epoch_or_space_is_another_transaction() {
    let mut rig = Rig::new();
    let lease = rig.begin().lease();
    let later = TransactionId::new(SpaceId(1), LeaseId { epoch: Epoch(2), ..lease }, None);
    assert_eq!(rig.call(begin().within(&later)), Failed(TransactionError::Unknown.into()));
    assert_eq!(rig.call(begin().within(&TransactionId::new(SpaceId(2), lease, None))), Waiting);
}

/// A transaction in which a remote client has been sent job 1, and a commit that waits for that.
fn voting() -> (Rig, TransactionId, CallKey, CallKey) {
    let mut rig = Rig::holding([1]);
    let (t, client) = (rig.begun(begin().lease(ms(100))), rig.remote(1));
    let taken = rig.start_as(client, take(jobs()).within(&t));
    let committing = rig.block(commit(&t));
    assert_eq!(rig.notices, [(client, ServerMessage::Recall(taken.request))]);
    (rig, t, taken, committing)
}

#[test]
fn a_commit_waits_for_its_deliveries_even_past_the_lease() {
    for (settle, left) in
        [(Rig::acknowledge as fn(&mut Rig, CallKey), vec![]), (Rig::abandon, vec![1])]
    {
        let (mut rig, t, taken, committing) = voting();
        rig.pass(ms(500));
        assert_eq!(rig.state(&t), TransactionState::Voting);
        assert!(rig.call(write(job(2)).within(&t)).is_cannot_join());
        settle(&mut rig, taken);
        assert_eq!((rig.poll(committing), rig.drain()), (Done, left));
    }
}

#[test]
fn a_recall_is_repeated_on_a_new_connection() {
    let (mut rig, _, taken, _) = voting();
    rig.notices.clear();
    rig.connect(resumption(1)).unwrap();
    assert_eq!(rig.notices, [(taken.client, ServerMessage::Recall(taken.request))]);
}

#[test]
fn a_commit_fails_if_a_taker_does_not_answer_its_recall() {
    let (mut rig, _, _, committing) = voting();
    rig.pass(ms(9_000));
    assert_eq!(
        (rig.poll(committing), rig.drain()),
        (cannot_commit(AbortCause::ClientGone), vec![1])
    );
}

#[test]
fn an_abort_during_voting_tells_both_callers_the_truth() {
    let (mut rig, t, taken, committing) = voting();
    assert_eq!(
        [rig.call(abort(&t)), rig.poll(committing)],
        [Done, cannot_commit(AbortCause::Requested)]
    );
    assert_eq!((rig.poll(taken), rig.drain()), (Got(1), vec![1]));
    rig.resend(taken, take(jobs()).within(&t));
    assert!(rig.poll(taken).is_cannot_join());
}

#[test]
fn a_goodbye_aborts_what_the_client_began_but_a_lost_client_leaves_that_to_the_lease() {
    for (says_goodbye, state) in
        [(true, TransactionState::Aborted), (false, TransactionState::Active)]
    {
        let mut rig = Rig::new();
        let client = rig.remote(1);
        let key = rig.start_as(client, begin());
        let Some(Reply::Begun(t, _)) = rig.replies.remove(&key) else {
            panic!("no transaction began")
        };
        if says_goodbye {
            rig.send(client, ClientMessage::Goodbye);
        }
        rig.disconnect(client);
        rig.pass(ms(60_000));
        assert_eq!((rig.state(&t), rig.call(abort(&t))), (state, Done));
    }
}
