//! The space as a participant, with managers that the tests play by hand.

use super::durable::Durable;
use super::rig::*;
use crate::engine::transactions::Query;

fn foreign(manager: u64, serial: u64, parent: Option<&TransactionId>) -> TransactionId {
    TransactionId::new(
        SpaceId(manager),
        LeaseId { epoch: Epoch(1), serial: Serial(serial) },
        parent,
    )
}

fn unreachable() -> Result<Reply, Failure> {
    Err(Failure::Unreachable("no answer".to_owned()))
}

fn state(state: TransactionState) -> Result<Reply, Failure> {
    Ok(Reply::State(state))
}

fn unknown() -> Result<Reply, Failure> {
    Err(TransactionError::Unknown.into())
}

impl Rig {
    /// Gives each query the same result, and returns them.
    fn respond(&mut self, result: Result<Reply, Failure>) -> Vec<Op> {
        let queries: Vec<_> = self.engine.poll_queries().collect();
        let respond = |Query { op, purpose, .. }| {
            self.engine.handle_query_result(self.now, purpose, result.clone());
            self.tick();
            op
        };
        queries.into_iter().map(respond).collect()
    }

    /// Makes a call, and lets the space join if it asks to.
    fn joined(&mut self, op: Op) -> Is {
        let key = self.start(op);
        self.respond(Ok(Reply::Done));
        self.poll(key)
    }

    fn tell(&mut self, transaction: &TransactionId, order: Order) {
        self.engine.handle_demand(
            self.now,
            Demand { transaction: transaction.clone(), order, is_repeat: false },
        );
        self.tick();
    }

    fn last_vote(&mut self) -> Option<Vote> {
        self.respond(Ok(Reply::Done))
            .into_iter()
            .rev()
            .find_map(|op| if let Op::Answer { vote, .. } = op { Some(vote) } else { None })
    }

    fn ask(&mut self, transaction: &TransactionId, order: Order) -> Option<Vote> {
        self.tell(transaction, order);
        self.last_vote()
    }

    /// Lets time pass, while managers say the same to each question.
    fn hear_for(&mut self, seconds: u64, result: &Result<Reply, Failure>) {
        for _ in 0..seconds {
            self.respond(result.clone());
            self.pass(ms(1000));
        }
    }
}

#[test]
fn a_space_joins_once_on_first_use_and_does_nothing_if_it_cannot() {
    let (mut rig, t) = (Rig::new(), foreign(2, 1, None));
    for refusal in [unknown(), unreachable(), Err(TransactionError::CrashCount.into())] {
        let writing = rig.block(write(job(1)).within(&t));
        rig.respond(refusal);
        assert!(matches!(rig.poll(writing), Failed(Failure::Transaction(_))));
        assert_eq!((rig.engine.stats().entries, rig.engine.stats().transactions), (0, 0));
    }
    let writes = [1, 2].map(|id| rig.block(write(job(id)).within(&t)));
    assert_eq!(rig.respond(Ok(Reply::Done)).len(), 1);
    assert_eq!(
        (writes.map(|key| rig.poll(key)), rig.call(count(jobs()).within(&t))),
        ([Done, Done], Counted(2))
    );
}

#[test]
fn the_same_number_from_two_managers_is_two_transactions() {
    let mut rig = Rig::new();
    let own = rig.begin();
    let [t, u] = [2, 3].map(|manager| TransactionId::new(SpaceId(manager), own.lease(), None));
    assert_eq!(rig.joined(write(job(1)).within(&t)), Done);
    assert_eq!(
        [rig.joined(read(jobs()).within(&u)), rig.call(read(jobs()).within(&own))],
        [Nothing, Nothing]
    );
}

#[test]
fn a_repeated_question_gets_the_same_answer() {
    let mut rig = Rig::holding([1]);
    let [writer, lone, reader, stranger] = [1, 2, 3, 4].map(|serial| foreign(2, serial, None));
    for op in
        [write(job(2)).within(&writer), write(job(3)).within(&lone), read(only(1)).within(&reader)]
    {
        rig.joined(op);
    }
    for _ in 0..2 {
        let votes = [
            (&writer, Order::Prepare),
            (&lone, Order::PrepareAndCommit),
            (&reader, Order::Prepare),
            (&stranger, Order::Prepare),
        ];
        assert_eq!(
            votes.map(|(t, order)| rig.ask(t, order).unwrap()),
            [Vote::Prepared, Vote::Committed, Vote::NotChanged, Vote::Unknown]
        );
    }
    assert!(rig.call(write(job(4)).within(&writer)).is_cannot_join());
    assert_eq!(rig.drain(), [1, 3]);
}

#[test]
fn unprepared_work_is_given_up_when_its_manager_is_gone_and_cannot_be_taken_up_again() {
    for (result, seconds) in
        [(unknown(), 3), (state(TransactionState::Aborted), 3), (unreachable(), 13)]
    {
        let (mut rig, t) = (Rig::holding([1]), foreign(2, 1, None));
        rig.joined(take(jobs()).within(&t));
        rig.hear_for(60, &state(TransactionState::Active));
        assert_eq!(rig.call(take(jobs())), Nothing);
        rig.hear_for(seconds, &result);
        assert!(rig.joined(write(job(2)).within(&t)).is_cannot_join());
        assert_eq!((rig.ask(&t, Order::Prepare), rig.drain()), (Some(Vote::Aborted), vec![1]));
    }
}

#[test]
fn work_that_was_given_up_and_forgotten_cannot_be_joined_as_if_nothing_had_happened() {
    let mut rig = Rig::with(|limits| limits.outcomes = 1);
    let (p, t) = (rig.begin(), foreign(2, 1, None));
    let c = foreign(2, 2, Some(&p));
    let joins = [&t, &t].map(|t| {
        rig.start(write(job(1)).within(t));
        let join = rig.respond(Ok(Reply::Done));
        rig.joined(write(job(2)).within(&c));
        rig.hear_for(15, &unreachable());
        let other = rig.begin();
        rig.ok(commit(&other));
        join
    });
    assert!(
        matches!(&joins, [first, second] if first.len() == 1 && second.len() == 1 && first != second),
        "{joins:?}"
    );
    assert!(rig.call(write(job(2)).within(&c)).is_cannot_join());
}

/// Job 1 is taken, job 2 read, job 3 replaced by job 4, and job 5 written.
fn prepared_and_restarted() -> (Durable, TransactionId) {
    let (mut space, t) = (Durable::new(Rig::holding([1, 2, 3])), foreign(2, 1, None));
    for op in [
        take(only(1)),
        read(only(2)),
        update(only(3), job(4)),
        write(job(5)),
        write(job(6)).lease(ms(10)),
    ] {
        space.rig.joined(op.within(&t));
    }
    assert_eq!(
        (space.rig.ask(&t, Order::Prepare), space.store()),
        (Some(Vote::Prepared), Some(Urgency::Always))
    );
    space.restart();
    space.restart();
    (space, t)
}

#[test]
fn a_prepared_transaction_keeps_its_locks_through_restarts_for_as_long_as_it_takes() {
    let (mut space, t) = prepared_and_restarted();
    space.rig.hear_for(600, &unreachable());
    space.rig.hear_for(600, &state(TransactionState::Voting));
    let rig = space.restart();
    assert_eq!(
        [rig.call(count(jobs())), rig.call(read(jobs())), rig.call(take(jobs()))],
        [Counted(1), Got(2), Nothing]
    );
    assert_eq!(rig.call(lookup(Action::ReadDirty, only(3))), Nothing);
    let mut listener = rig.listen(notify(jobs()));
    rig.tell(&t, Order::Commit);
    assert_eq!(
        (rig.heard(&mut listener), space.store()),
        (Some(vec![4, 5]), Some(Urgency::Always))
    );
    assert_eq!(space.restart().drain(), [2, 4, 5]);
}

#[test]
fn the_roll_decision_follows_the_manager() {
    let cases = [
        (state(TransactionState::Committed), [2, 4, 5]),
        (state(TransactionState::Aborted), [1, 2, 3]),
        (unknown(), [1, 2, 3]),
    ];
    for (result, jobs) in cases {
        let (mut space, _) = prepared_and_restarted();
        space.rig.respond(result);
        assert_eq!(space.restart().drain(), jobs);
    }
}

#[test]
fn an_operator_can_list_and_force_a_prepared_transaction() {
    for (verdict, jobs) in [(Verdict::Commit, [2, 4, 5]), (Verdict::Abort, [1, 2, 3])] {
        let (mut space, transaction) = prepared_and_restarted();
        assert!(
            matches!(space.rig.ok(Op::InDoubt), Reply::InDoubt(doubts) if doubts.len() == 1 && doubts[0].id == transaction)
        );
        space.rig.ok(Op::Force { transaction, verdict });
        assert_eq!(space.restart().drain(), jobs);
    }
}

#[test]
fn after_a_restart_unprepared_work_is_unknown_and_a_lone_commit_is_remembered() {
    let mut space = Durable::new(Rig::new());
    let [lost, lone] = [1, 2].map(|serial| foreign(2, serial, None));
    let child = foreign(2, 3, Some(&lost));
    space.rig.joined(write(job(1)).within(&child));
    space.rig.joined(write(job(2)).within(&lone));
    for (t, order) in
        [(&child, Order::Prepare), (&child, Order::Commit), (&lone, Order::PrepareAndCommit)]
    {
        space.rig.ask(t, order);
    }
    let rig = space.restart();
    let questions = [
        (&lost, Order::Prepare),
        (&lost, Order::PrepareAndCommit),
        (&lone, Order::PrepareAndCommit),
    ];
    assert_eq!(
        questions.map(|(t, order)| rig.ask(t, order).unwrap()),
        [Vote::Unknown, Vote::Aborted, Vote::Committed]
    );
    assert_eq!(rig.drain(), [2]);
}

#[test]
fn a_child_that_only_read_votes_prepared_and_its_parent_inherits_the_lock() {
    let (mut rig, p) = (Rig::holding([1]), foreign(2, 1, None));
    let c = foreign(3, 1, Some(&p));
    rig.joined(read(jobs()).within(&c));
    assert_eq!(
        [rig.ask(&c, Order::Prepare), rig.ask(&c, Order::Commit)],
        [Some(Vote::Prepared), Some(Vote::Committed)]
    );
    assert_eq!([rig.call(take(jobs())), rig.call(take(jobs()).within(&p))], [Nothing, Got(1)]);
}

#[test]
fn a_missed_outcome_of_a_child_is_settled_before_the_vote_on_its_parent() {
    let cases = [
        (state(TransactionState::Committed), Vote::Prepared),
        (state(TransactionState::Aborted), Vote::NotChanged),
        (unknown(), Vote::Aborted),
    ];
    for (result, vote) in cases {
        let (mut rig, p) = (Rig::new(), foreign(2, 1, None));
        let [prepared, active] = [1, 2].map(|serial| foreign(3, serial, Some(&p)));
        rig.joined(write(job(1)).within(&prepared));
        rig.joined(write(job(2)).within(&active));
        rig.ask(&prepared, Order::Prepare);
        rig.tell(&p, Order::Prepare);
        assert_eq!(
            rig.respond(state(TransactionState::Voting)),
            [Op::State { transaction: prepared.clone() }]
        );
        rig.pass(ms(50));
        rig.respond(result);
        assert_eq!(
            (rig.last_vote(), rig.ask(&active, Order::Prepare)),
            (Some(vote), Some(Vote::Aborted))
        );
    }
}

#[test]
fn a_parent_is_voted_down_if_a_childs_manager_cannot_be_reached() {
    let (mut rig, p) = (Rig::new(), foreign(2, 1, None));
    let c = foreign(3, 1, Some(&p));
    rig.joined(write(job(1)).within(&c));
    rig.ask(&c, Order::Prepare);
    rig.tell(&p, Order::Prepare);
    rig.pass(ms(9000));
    assert_eq!((rig.last_vote(), rig.engine.stats().entries), (Some(Vote::Aborted), 0));
}

#[test]
fn an_id_with_the_wrong_ancestors_is_refused() {
    let (mut rig, p) = (Rig::new(), foreign(2, 1, None));
    rig.joined(count(jobs()).within(&foreign(2, 2, Some(&p))));
    let looped = foreign(2, 5, Some(&foreign(2, 5, None)));
    for id in [looped, foreign(2, 2, None), foreign(2, 3, Some(&foreign(2, 2, None)))] {
        assert!(matches!(rig.call(count(jobs()).within(&id)), Failed(Failure::Invalid(_))));
    }
    let deep = (10..100).fold(p, |parent, serial| foreign(2, serial, Some(&parent)));
    assert_eq!(rig.call(count(jobs()).within(&deep)), limit("transaction_depth", 64));
    assert_eq!(rig.engine.stats().transactions, 2);
}

#[test]
fn a_child_from_before_a_restart_has_aborted_unless_its_parent_may_have_committed() {
    use TransactionState::{Aborted, Active, Committed, Voting};
    let (mut space, parent) = (Durable::new(Rig::new()), foreign(7, 1, None));
    space.rig.joined(write(job(1)).within(&parent));
    let child = space.rig.child(&parent);
    let grandchild = space.rig.child(&child);
    let rig = space.restart();
    let aborted = || cannot_commit(AbortCause::Restart);
    let in_doubt = || Failed(Failure::OutcomeUnknown);
    for (of_parent, expected) in [
        (state(Active), [aborted(), Done]),
        (state(Aborted), [aborted(), Done]),
        (state(Voting), [in_doubt(), in_doubt()]),
        (state(Committed), [in_doubt(), in_doubt()]),
        (unreachable(), [in_doubt(), in_doubt()]),
    ] {
        let calls = [rig.block(commit(&child)), rig.block(abort(&grandchild))];
        let asked = rig.respond(of_parent);
        assert_eq!(asked, [(); 2].map(|()| Op::State { transaction: parent.clone() }));
        assert_eq!(calls.map(|call| rig.poll(call)), expected);
    }
}
