use super::rig::*;

fn family(ids: impl IntoIterator<Item = u64>) -> (Rig, TransactionId, TransactionId) {
    let mut rig = Rig::holding(ids);
    let parent = rig.begin();
    let child = rig.child(&parent);
    assert_eq!((child.parent().as_ref(), parent.parent()), (Some(&parent), None));
    (rig, parent, child)
}

#[test]
fn a_child_that_takes_its_parents_write_and_aborts_gives_it_back_uncommitted() {
    let (mut rig, p, c) = family([]);
    for op in
        [write(job(1)).within(&p), read(jobs()).within(&c), take(jobs()).within(&c), abort(&c)]
    {
        rig.ok(op);
    }
    assert_eq!([rig.call(read(jobs())), rig.call(take(jobs()).within(&p))], [Nothing, Got(1)]);
}

#[test]
fn a_childs_write_spreads_one_level_with_each_commit() {
    let (mut rig, p, c) = family([]);
    let sibling = rig.child(&p);
    let waiters = [read(jobs()).within(&p), read(jobs()).within(&sibling), read(jobs())]
        .map(|op| rig.block(op.blocking()));
    rig.ok(write(job(1)).within(&c));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Waiting, Waiting, Waiting]);
    rig.ok(commit(&c));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Got(1), Got(1), Waiting]);
    rig.ok(commit(&p));
    assert_eq!(rig.poll(waiters[2]), Got(1));
}

#[test]
fn a_child_that_aborts_or_is_still_active_adds_nothing_to_the_commit() {
    for aborts in [true, false] {
        let (mut rig, p, c) = family([1, 2]);
        for op in [
            take(only(1)).within(&p),
            write(job(3)).within(&p),
            take(only(2)).within(&c),
            write(job(4)).within(&c),
        ] {
            rig.ok(op);
        }
        if aborts {
            rig.ok(abort(&c));
        }
        rig.ok(commit(&p));
        assert_eq!((rig.state(&c), rig.drain()), (TransactionState::Aborted, vec![2, 3]));
    }
}

#[test]
fn an_abort_or_expiry_undoes_committed_and_active_descendants() {
    for end in [abort, |p: &TransactionId| renew(p.lease(), ms(1))] {
        let (mut rig, p, c) = family([1, 2]);
        let (done, deep) = (rig.child(&p), rig.child(&c));
        for op in [
            update(only(1), job(3)).within(&done),
            commit(&done),
            update(only(2), job(4)).within(&deep),
        ] {
            rig.ok(op);
        }
        let waiter = rig.block(take(only(9)).blocking().within(&deep));
        rig.ok(end(&p));
        rig.pass(ms(1));
        assert!(rig.poll(waiter).is_cannot_join());
        assert_eq!(
            (rig.call(commit(&deep)), rig.drain()),
            (cannot_commit(AbortCause::AncestorEnded), vec![1, 2])
        );
    }
}

#[test]
fn a_childs_aborted_take_leaves_its_ancestors_read_locks() {
    let (mut rig, p, c) = family([1]);
    for op in [read(jobs()).within(&p), take(jobs()).within(&c), abort(&c)] {
        rig.ok(op);
    }
    assert_eq!([rig.call(take(jobs())), rig.call(read(jobs()))], [Nothing, Got(1)]);
}

#[test]
fn a_parents_take_is_final_for_its_child_but_not_the_other_way() {
    let (mut rig, p, c) = family([1, 2]);
    rig.ok(take(only(1)).within(&p));
    rig.ok(take(only(2)).within(&c));
    assert_eq!(rig.call(take(only(1)).if_exists().within(&c)), Nothing);
    let waiter = rig.block(take(only(2)).if_exists().within(&p));
    rig.ok(commit(&c));
    assert_eq!(rig.poll(waiter), Nothing);
}

#[test]
fn a_childs_read_lock_holds_up_its_sibling_until_the_parent_inherits_it() {
    let (mut rig, p, c) = family([1]);
    let sibling = rig.child(&p);
    rig.ok(read(jobs()).within(&c));
    let (outsider, waiter) =
        (rig.block(take(jobs()).blocking()), rig.block(take(jobs()).blocking().within(&sibling)));
    rig.ok(commit(&c));
    assert_eq!([rig.poll(outsider), rig.poll(waiter)], [Waiting, Got(1)]);
}

#[test]
fn each_level_hears_of_a_write_once_when_it_can_first_see_it() {
    let (mut rig, p, c) = family([]);
    let mut listeners = [notify(jobs()).within(&c), notify(jobs()).within(&p), notify(jobs())]
        .map(|op| rig.listen(op));
    let steps = [
        (write(job(1)).within(&p), [Some(vec![1]), Some(vec![1]), Some(vec![])]),
        (write(job(2)).within(&c), [Some(vec![2]), Some(vec![]), Some(vec![])]),
        (commit(&c), [None, Some(vec![2]), Some(vec![])]),
        (commit(&p), [None, None, Some(vec![1, 2])]),
    ];
    for (op, heard) in steps {
        rig.ok(op);
        assert_eq!(listeners.each_mut().map(|listener| rig.heard(listener)), heard);
    }
}

#[test]
fn nesting_works_to_the_greatest_depth() {
    let mut rig = Rig::with(|limits| limits.transaction_depth = MAX_TRANSACTION_DEPTH);
    let mut chain = vec![rig.begin()];
    while chain.len() < MAX_TRANSACTION_DEPTH {
        chain.push(rig.child(&chain[chain.len() - 1]));
    }
    rig.ok(write(job(1)).within(&chain[MAX_TRANSACTION_DEPTH - 1]));
    assert_eq!(rig.call(commit(&chain[MAX_TRANSACTION_DEPTH - 1])), Done);
    assert_eq!([rig.call(abort(&chain[0])), rig.call(count(jobs()))], [Done, Counted(0)]);
    assert_eq!(rig.engine.stats().transactions, 0);
}
