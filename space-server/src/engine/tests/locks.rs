use super::rig::*;

#[test]
fn a_write_is_private_until_it_commits() {
    for (end, left) in ENDINGS.into_iter().zip([vec![1], vec![]]) {
        let mut rig = Rig::new();
        let (t, u) = (rig.begin(), rig.begin());
        rig.ok(write(job(1)).within(&t));
        assert_eq!(
            [
                rig.call(read(jobs()).within(&t)),
                rig.call(read(jobs()).within(&u)),
                rig.call(read(jobs()))
            ],
            [Got(1), Nothing, Nothing]
        );
        assert_eq!(
            [rig.call(count(jobs()).within(&t)), rig.call(count(jobs()))],
            [Counted(1), Counted(0)]
        );
        rig.ok(end(&t));
        assert_eq!(rig.drain(), left);
    }
}

#[test]
fn an_entry_written_and_taken_in_one_transaction_never_appears() {
    for end in ENDINGS {
        let mut rig = Rig::new();
        let (t, outsider) = (rig.begin(), rig.block(read(jobs()).blocking()));
        for op in [write(job(1)).within(&t), take(jobs()).within(&t), end(&t)] {
            rig.ok(op);
        }
        assert_eq!((rig.poll(outsider), rig.engine.stats().entries), (Waiting, 0));
    }
}

#[test]
fn a_read_lock_lets_others_read_but_not_take() {
    for end in ENDINGS {
        let mut rig = Rig::holding([1]);
        let t = rig.begin();
        rig.ok(read(jobs()).within(&t));
        let taker = rig.block(take(jobs()).blocking());
        assert_eq!([rig.call(read(jobs())), rig.call(count(jobs()))], [Got(1), Counted(1)]);
        rig.ok(end(&t));
        assert_eq!(rig.poll(taker), Got(1));
    }
}

#[test]
fn a_taken_entry_is_hidden_from_all_and_an_abort_puts_it_back_in_its_place() {
    for (end, left) in ENDINGS.into_iter().zip([vec![2], vec![1, 2]]) {
        let mut rig = Rig::holding([1, 2]);
        let t = rig.begin();
        for op in [read(jobs()), read(jobs()), take(jobs())] {
            assert_eq!(rig.call(op.within(&t)), Got(1));
        }
        assert_eq!(
            [rig.call(read(only(1)).within(&t)), rig.call(read(only(1)))],
            [Nothing, Nothing]
        );
        rig.ok(end(&t));
        assert_eq!(rig.drain(), left);
    }
}

#[test]
fn the_last_reader_left_can_take() {
    for (taker, end) in [take(jobs()).blocking(), take(jobs()).if_exists()]
        .into_iter()
        .flat_map(|op| ENDINGS.map(|end| (op.clone(), end)))
    {
        let mut rig = Rig::holding([1]);
        let (t, u) = (rig.begin(), rig.begin());
        rig.ok(read(jobs()).within(&t));
        rig.ok(read(jobs()).within(&u));
        let taker = rig.block(taker.within(&t));
        rig.ok(end(&u));
        assert_eq!(rig.poll(taker), Got(1));
    }
}

#[test]
fn an_abort_wakes_only_the_waiters_that_match() {
    let mut rig = Rig::holding([1]);
    let (t, u) = (rig.begin(), rig.begin());
    rig.ok(take(jobs()).within(&t));
    let waiters =
        [only(2), only(1)].map(|template| rig.block(read(template).blocking().within(&u)));
    rig.ok(abort(&t));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Waiting, Got(1)]);
}

#[test]
fn a_free_match_is_preferred_to_waiting_and_a_plain_read_leaves_no_lock() {
    let mut rig = Rig::holding([1, 2]);
    let t = rig.begin();
    rig.ok(take(jobs()).within(&t));
    assert_eq!(
        [rig.call(read(jobs()).blocking()), rig.call(take(jobs()).blocking())],
        [Got(2), Got(2)]
    );
}

#[test]
fn an_older_reader_under_a_transaction_locks_before_a_younger_taker() {
    let mut rig = Rig::new();
    let t = rig.begin();
    let (reader, taker) =
        (rig.block(read(jobs()).blocking().within(&t)), rig.block(take(jobs()).blocking()));
    rig.ok(write(job(1)));
    assert_eq!([rig.poll(reader), rig.poll(taker)], [Got(1), Waiting]);
    rig.ok(commit(&t));
    assert_eq!(rig.poll(taker), Got(1));
}

#[test]
fn callers_that_share_a_transaction_hand_entries_along_unseen() {
    let mut rig = Rig::new();
    let t = rig.begin();
    let (outsider, insider) =
        (rig.block(take(jobs()).blocking()), rig.block(take(jobs()).blocking().within(&t)));
    rig.ok(write(job(1)).within(&t));
    assert_eq!([rig.poll(outsider), rig.poll(insider)], [Waiting, Got(1)]);
}

#[test]
fn an_exclusive_read_locks_out_other_readers() {
    let mut rig = Rig::holding([1]);
    let (t, u) = (rig.begin(), rig.begin());
    assert!(matches!(rig.call(lookup(Action::ReadExclusive, jobs())), Failed(Failure::Invalid(_))));
    rig.ok(lookup(Action::ReadExclusive, jobs()).within(&t));
    let other = rig.block(lookup(Action::ReadExclusive, jobs()).blocking().within(&u));
    assert_eq!(
        [rig.call(read(jobs())), rig.call(update(jobs(), job(2)).within(&t))],
        [Nothing, Got(1)]
    );
    rig.ok(commit(&t));
    assert_eq!(rig.poll(other), Got(2));
}

#[test]
fn committed_and_dirty_reads_ignore_locks_and_take_none() {
    let mut rig = Rig::holding([1, 2]);
    let (t, u) = (rig.begin(), rig.begin());
    for op in [take(only(1)), update(only(2), job(3)), write(job(4))] {
        rig.ok(op.within(&t));
    }
    let mut seen =
        |action| [1, 2, 3, 4].map(|id| rig.call(lookup(action, only(id)).if_exists().within(&u)));
    assert_eq!(seen(Action::ReadCommitted), [Got(1), Got(2), Nothing, Nothing]);
    assert_eq!(seen(Action::ReadDirty), [Got(1), Nothing, Got(3), Got(4)]);
    rig.ok(abort(&t));
    assert_eq!(rig.drain(), [1, 2]);
}
