//! The manager, with participants that the tests play by hand.

use super::durable::Durable;
use super::rig::*;

fn name(number: usize) -> ParticipantName {
    ParticipantName::Own(format!("{number:04}").into())
}

fn join(transaction: &TransactionId, number: usize, crash_count: u128) -> Op {
    Op::Join {
        transaction: transaction.clone(),
        participants: vec![(name(number), CrashCount(crash_count))],
    }
}

fn waiting(op: Op, limit: Span) -> Op {
    match op {
        Op::Commit { transaction, .. } => Op::Commit { transaction, wait: Some(limit) },
        Op::Abort { transaction, .. } => Op::Abort { transaction, wait: Some(limit) },
        other => other,
    }
}

impl Rig {
    fn with_participants(&mut self, count: usize) -> TransactionId {
        let t = self.begin();
        (0..count).for_each(|number| drop(self.ok(join(&t, number, 1))));
        t
    }

    fn demands(&mut self, number: usize) -> Vec<Demand> {
        let key = self.start(Op::Attend { participant: name(number) });
        self.abandon(key);
        if let Some(Reply::Demands(demands)) = self.replies.remove(&key) {
            demands
        } else {
            Vec::new()
        }
    }

    /// Fetches the participant's one demand, and answers it.
    #[track_caller]
    fn obey(&mut self, number: usize, order: Order, vote: Vote) {
        let [demand] = &self.demands(number)[..] else {
            panic!("participant {number} was not asked one thing")
        };
        assert_eq!(demand.order, order);
        self.ok(Op::Answer { participant: name(number), demand: demand.clone(), vote });
    }

    fn is_at_rest(&mut self) -> bool {
        !self.engine.has_demands()
            && self.engine.stats().transactions == 0
            && self.ok(Op::InDoubt) == Reply::InDoubt(vec![])
    }
}

#[test]
fn only_those_who_vote_prepared_hear_the_commit() {
    for count in [2, 1000] {
        let mut rig = Rig::new();
        let t = rig.with_participants(count);
        rig.ok(join(&t, 0, 1));
        let committing = rig.block(commit(&t));
        // The last is asked before the first has answered.
        for number in (0..count).rev() {
            assert_eq!((rig.state(&t), rig.poll(committing)), (TransactionState::Voting, Waiting));
            rig.obey(number, Order::Prepare, [Vote::Prepared, Vote::NotChanged][number % 2]);
        }
        assert_eq!((rig.state(&t), rig.poll(committing)), (TransactionState::Committed, Done));
        (0..count).step_by(2).for_each(|number| rig.obey(number, Order::Commit, Vote::Committed));
        assert!(rig.is_at_rest());
    }
}

#[test]
fn another_crash_count_is_an_error_and_aborts() {
    let mut rig = Rig::new();
    let t = rig.with_participants(1);
    assert_eq!(
        [rig.call(join(&t, 0, 2)), rig.call(commit(&t))],
        [
            Failed(TransactionError::CrashCount.into()),
            cannot_commit(AbortCause::ParticipantCrashed)
        ]
    );
}

#[test]
fn only_an_active_transaction_can_be_joined_and_only_by_so_many() {
    let mut rig = Rig::with(|limits| limits.participants = 2);
    let t = rig.with_participants(2);
    assert_eq!(rig.call(join(&t, 2, 1)), limit("participants", 2));
    rig.block(commit(&t));
    assert!(rig.call(join(&t, 0, 1)).is_cannot_join());
    let unknown =
        TransactionId::new(SpaceId(1), LeaseId { serial: Serial(999), ..t.lease() }, None);
    assert_eq!(rig.call(join(&unknown, 0, 1)), Failed(TransactionError::Unknown.into()));
}

#[test]
fn one_veto_or_unknown_aborts_the_prepared_and_the_unasked() {
    for (vote, cause) in
        [(Vote::Aborted, AbortCause::Vetoed), (Vote::Unknown, AbortCause::ParticipantCrashed)]
    {
        let mut rig = Rig::new();
        let t = rig.with_participants(3);
        rig.ok(write(job(1)).within(&t));
        let committing = rig.block(commit(&t));
        rig.obey(0, Order::Prepare, Vote::Prepared);
        rig.obey(1, Order::Prepare, vote);
        assert_eq!(rig.poll(committing), cannot_commit(cause));
        [0, 2].into_iter().for_each(|number| rig.obey(number, Order::Abort(cause), Vote::Aborted));
        assert!(rig.is_at_rest() && rig.drain().is_empty());
    }
}

#[test]
fn voting_outlasts_the_lease_but_not_an_abort_or_a_silent_participant() {
    for is_aborted in [true, false] {
        let mut rig = Rig::new();
        let t = rig.with_participants(2);
        rig.ok(renew(t.lease(), ms(10)));
        let committing = rig.block(commit(&t));
        rig.pass(ms(29_000));
        assert_eq!(rig.poll(committing), Waiting);
        if is_aborted {
            rig.ok(abort(&t));
        }
        rig.pass(ms(1000));
        assert_eq!(
            rig.poll(committing),
            cannot_commit(if is_aborted { AbortCause::Requested } else { AbortCause::NoVote })
        );
        rig.pass(ms(60_000));
        assert!(rig.is_at_rest(), "an abort is not told for ever");
    }
}

#[test]
fn a_wait_limit_ends_only_after_the_decision_and_the_commit_is_told_without_end() {
    let mut rig = Rig::new();
    let t = rig.with_participants(2);
    let (hasty, patient) =
        (rig.block(waiting(commit(&t), ms(10))), rig.block(waiting(commit(&t), Span::FOREVER)));
    rig.pass(ms(100));
    assert_eq!(rig.poll(hasty), Waiting);
    (0..2).for_each(|number| rig.obey(number, Order::Prepare, Vote::Prepared));
    assert_eq!(rig.poll(hasty), Failed(TransactionError::timeout_expired(true).into()));
    rig.obey(0, Order::Commit, Vote::Committed);
    for _ in 0..100 {
        assert_eq!(
            (rig.demands(1).len(), rig.demands(1).len(), rig.poll(patient)),
            (1, 0, Waiting)
        );
        rig.pass(ms(100_000));
    }
    rig.obey(1, Order::Commit, Vote::Unknown);
    assert_eq!(rig.poll(patient), Done);
}

#[test]
fn an_abort_succeeds_without_its_participants_unless_it_is_to_wait_for_them() {
    let mut rig = Rig::new();
    let t = rig.with_participants(1);
    assert_eq!(rig.call(abort(&t)), Done);
    let aborting = rig.block(waiting(abort(&t), ms(10)));
    rig.pass(ms(10));
    assert_eq!(rig.poll(aborting), Failed(TransactionError::timeout_expired(false).into()));
}

#[test]
fn a_lone_participant_decides_and_an_abort_meanwhile_learns_the_truth() {
    let cases = [
        (Vote::Committed, [Done, Failed(TransactionError::CannotAbort.into())]),
        (Vote::NotChanged, [Done, Failed(TransactionError::CannotAbort.into())]),
        (Vote::Aborted, [cannot_commit(AbortCause::Vetoed), Done]),
        (Vote::Unknown, [cannot_commit(AbortCause::ParticipantCrashed), Done]),
    ];
    for (vote, results) in cases {
        let mut rig = Rig::holding([1]);
        let t = rig.with_participants(1);
        rig.ok(read(jobs()).within(&t));
        let committing = rig.block(commit(&t));
        let demand = rig.demands(0).remove(0);
        let calls = [committing, rig.block(abort(&t))];
        assert_eq!((demand.order, rig.drain()), (Order::PrepareAndCommit, vec![1]));
        rig.ok(Op::Answer { participant: name(0), demand, vote });
        assert_eq!(calls.map(|call| rig.poll(call)), results);
        assert!(rig.is_at_rest());
    }
}

#[test]
fn unknown_to_a_repeated_hand_over_leaves_doubt_for_good() {
    let mut space = Durable::new(Rig::new());
    let t = space.rig.with_participants(1);
    let committing = space.rig.block(commit(&t));
    space.rig.demands(0);
    space.rig.pass(ms(1000));
    space.rig.obey(0, Order::PrepareAndCommit, Vote::Unknown);
    assert_eq!(space.rig.poll(committing), Failed(Failure::OutcomeUnknown));
    let rig = space.restart();
    for op in [commit(&t), abort(&t), Op::State { transaction: t.clone() }] {
        assert_eq!(rig.call(op), Failed(Failure::OutcomeUnknown));
    }
}

#[test]
fn a_restart_drives_a_decision_on_asks_again_after_a_hand_over_and_aborts_the_rest() {
    let mut space = Durable::new(Rig::with(|limits| limits.outcomes = 1));
    let [decided, voting] = [(); 2].map(|()| space.rig.with_participants(2));
    space.rig.ok(write(job(1)).within(&decided));
    space.rig.block(commit(&decided));
    (0..2).for_each(|number| space.rig.obey(number, Order::Prepare, Vote::Prepared));
    assert_eq!(space.store(), Some(Urgency::Always));
    let handed_over = space.rig.begin();
    space.rig.ok(join(&handed_over, 2, 1));
    let stuck = space.rig.block(commit(&handed_over));
    assert_eq!(space.store(), Some(Urgency::Always));
    space.rig.demands(2);
    space.rig.pass(ms(30_000));
    assert_eq!(space.rig.poll(stuck), Failed(Failure::OutcomeUnknown));
    space.rig.block(commit(&voting));

    space.restart();
    let rig = space.restart();
    let states = [TransactionState::Committed, TransactionState::Voting, TransactionState::Aborted];
    assert_eq!([&decided, &handed_over, &voting].map(|t| rig.state(t)), states);
    (0..2).for_each(|number| rig.obey(number, Order::Commit, Vote::Committed));
    rig.obey(2, Order::PrepareAndCommit, Vote::Committed);
    let rig = space.restart();
    assert_eq!((rig.call(commit(&handed_over)), rig.drain()), (Done, vec![1]));
    assert!(rig.is_at_rest());
}

#[test]
fn a_child_is_never_handed_over_and_its_prepared_participants_become_the_parents() {
    let mut rig = Rig::new();
    let p = rig.begin();
    let c = rig.child(&p);
    rig.ok(join(&c, 0, 1));
    let committing = rig.block(commit(&c));
    rig.obey(0, Order::Prepare, Vote::Prepared);
    assert_eq!(rig.poll(committing), Waiting);
    rig.obey(0, Order::Commit, Vote::Committed);
    assert_eq!(rig.poll(committing), Done);
    rig.block(commit(&p));
    rig.obey(0, Order::PrepareAndCommit, Vote::Committed);
}

#[test]
fn a_promotion_with_a_clashing_crash_count_moves_nobody_and_aborts_the_parent() {
    let mut rig = Rig::new();
    let p = rig.with_participants(1);
    let participants = vec![(name(1), CrashCount(1)), (name(0), CrashCount(2))];
    assert_eq!(
        rig.call(Op::Join { transaction: p.clone(), participants }),
        Failed(TransactionError::CrashCount.into())
    );
    assert_eq!(
        (rig.state(&p), rig.demands(0).len(), rig.demands(1).len()),
        (TransactionState::Aborted, 1, 0)
    );
}

#[test]
fn an_operator_can_let_a_vanished_participant_go_but_not_undo_a_commit() {
    let mut rig = Rig::new();
    let t = rig.with_participants(2);
    let force = |verdict| Op::Force { transaction: t.clone(), verdict };
    assert!(matches!(rig.call(force(Verdict::Commit)), Failed(Failure::Invalid(_))));
    rig.block(commit(&t));
    (0..2).for_each(|number| rig.obey(number, Order::Prepare, Vote::Prepared));
    rig.obey(0, Order::Commit, Vote::Committed);
    let Reply::InDoubt(doubts) = rig.ok(Op::InDoubt) else { panic!("no list") };
    assert_eq!(doubts[0].doubt.to_string(), "committed; not confirmed by 0001");
    assert_eq!(
        [rig.call(force(Verdict::Abort)), rig.call(force(Verdict::Commit))],
        [Failed(TransactionError::CannotAbort.into()), Done]
    );
    assert!(rig.is_at_rest());
}

#[test]
fn a_read_only_token_can_neither_join_nor_decide() {
    let mut rig = Rig::new();
    let (t, reader) = (
        rig.with_participants(1),
        rig.connect(ConnectRequest { access: Access::ReadOnly, ..arrival(1) }).unwrap(),
    );
    let demand = Demand { transaction: t.clone(), order: Order::Prepare, is_repeat: false };
    let ops = [
        join(&t, 1, 1),
        Op::Attend { participant: name(0) },
        Op::Answer { participant: name(0), demand, vote: Vote::Aborted },
        Op::Force { transaction: t.clone(), verdict: Verdict::Abort },
    ];
    assert!(ops.into_iter().all(|op| rig.call_as(reader, op) == Failed(Failure::ReadOnly)));
}

#[test]
fn a_hand_over_that_nobody_has_fetched_can_still_abort() {
    for cause in [AbortCause::Requested, AbortCause::NoVote] {
        let mut space = Durable::new(Rig::new());
        let t = space.rig.with_participants(1);
        let committing = space.rig.block(commit(&t));
        if cause == AbortCause::Requested {
            space.rig.ok(abort(&t));
        }
        space.rig.pass(ms(30_000));
        assert_eq!(space.rig.poll(committing), cannot_commit(cause));
        space.rig.obey(0, Order::Abort(cause), Vote::Aborted);
        assert!(space.restart().is_at_rest());
    }
}

#[test]
fn the_newest_attendant_is_asked_first_and_an_older_one_if_that_does_not_answer() {
    let mut rig = Rig::new();
    let t = rig.with_participants(1);
    let fetchers = [(); 2].map(|()| rig.block(Op::Attend { participant: name(0) }));
    rig.block(commit(&t));
    assert_eq!(fetchers.map(|key| rig.poll(key)), [Waiting, Done]);
    rig.pass(ms(1200));
    assert_eq!(rig.poll(fetchers[0]), Done);
}

#[test]
fn unconfirmed_commits_count_as_open_transactions() {
    let mut rig = Rig::with(|limits| limits.transactions = 1);
    let t = rig.with_participants(2);
    rig.block(commit(&t));
    (0..2).for_each(|number| rig.obey(number, Order::Prepare, Vote::Prepared));
    assert_eq!(rig.call(begin()), limit("transactions", 1));
}

#[test]
fn a_call_that_waits_for_participants_gets_the_outcome_however_many_others_have_ended() {
    let abort_order = Order::Abort(AbortCause::Requested);
    for (end, order) in ENDINGS.into_iter().zip([Order::Commit, abort_order]) {
        let mut rig = Rig::with(|limits| limits.outcomes = 1);
        let t = rig.with_participants(1);
        rig.ok(write(job(1)).within(&t));
        let ending = rig.block(waiting(end(&t), Span::FOREVER));
        if order == Order::Commit {
            rig.obey(0, Order::Prepare, Vote::Prepared);
        }
        let other = rig.begin();
        rig.ok(commit(&other));
        let again = rig.block(waiting(end(&t), Span::FOREVER));
        rig.obey(0, order, Vote::Committed);
        assert_eq!([rig.poll(ending), rig.poll(again)], [Done, Done]);
    }
}
