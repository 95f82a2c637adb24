use super::rig::*;

fn deadlock<const N: usize>(cycle: [&TransactionId; N]) -> Is {
    Failed(TransactionError::deadlock(cycle.into_iter().cloned().collect()).into())
}

#[test]
fn two_readers_that_both_take_are_parted_after_five_seconds() {
    let mut rig = Rig::holding([1]);
    let (t, u) = (rig.begin(), rig.begin());
    rig.ok(read(jobs()).within(&t));
    rig.ok(read(jobs()).within(&u));
    let first = rig.block(take(jobs()).blocking().within(&u));
    rig.pass(ms(60_000));
    let second = rig.block(take(jobs()).blocking().within(&t));
    rig.pass(ms(4_999));
    assert_eq!([rig.poll(first), rig.poll(second)], [Waiting, Waiting]);
    rig.pass(ms(501));
    assert_eq!([rig.poll(first), rig.poll(second)], [deadlock([&u, &t]), Got(1)]);
    assert_eq!(rig.call(commit(&u)), cannot_commit(AbortCause::Deadlock));
}

#[test]
fn only_the_youngest_of_a_long_cycle_is_aborted_and_no_bystander() {
    let mut rig = Rig::holding([0, 1, 2, 3]);
    let transactions = [0, 1, 2, 3].map(|id| {
        let t = rig.begin();
        rig.ok(take(only(id)).within(&t));
        t
    });
    let [t, u, v, bystander] = &transactions;
    let waiters = [(t, 1), (u, 2), (v, 0), (bystander, 0)]
        .map(|(under, id)| rig.block(take(only(id)).if_exists().within(under)));
    rig.pass(ms(60_000));
    assert_eq!(
        waiters.map(|waiter| rig.poll(waiter)),
        [Waiting, Got(2), deadlock([v, t, u]), Waiting]
    );
}

#[test]
fn a_cycle_through_children_aborts_the_transaction_that_holds_the_lock() {
    let mut rig = Rig::holding([1, 2]);
    let (t, u) = (rig.begin(), rig.begin());
    rig.ok(take(only(1)).within(&t));
    rig.ok(take(only(2)).within(&u));
    let waiters = [(&u, 1), (&t, 2)].map(|(parent, id)| {
        let child = rig.child(parent);
        rig.block(take(only(id)).blocking().within(&child))
    });
    rig.pass(ms(6_000));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [deadlock([&u, &t]), Got(2)]);
}

#[test]
fn deadlocked_siblings_leave_their_parent_unharmed() {
    let mut rig = Rig::holding([1]);
    let p = rig.begin();
    let siblings = [rig.child(&p), rig.child(&p), rig.child(&p)];
    siblings.iter().for_each(|c| drop(rig.ok(read(jobs()).within(c))));
    let waiters = siblings.each_ref().map(|c| rig.block(take(jobs()).blocking().within(c)));
    rig.pass(ms(6_000));
    assert_eq!(rig.poll(waiters[0]), Got(1));
    assert_eq!([rig.call(commit(&siblings[0])), rig.call(commit(&p))], [Done, Done]);
}

#[test]
fn a_parent_that_waits_for_its_child_is_no_cycle() {
    let mut rig = Rig::holding([1]);
    let p = rig.begin();
    let c = rig.child(&p);
    rig.ok(take(jobs()).within(&c));
    let waiters = [&p, &c].map(|under| rig.block(take(jobs()).blocking().within(under)));
    rig.pass(ms(60_000));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Waiting, Waiting]);
}
