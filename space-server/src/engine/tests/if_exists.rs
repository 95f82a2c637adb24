use super::rig::*;

#[test]
fn without_a_match_it_does_not_wait_and_locks_no_absence() {
    let mut rig = Rig::new();
    let t = rig.begin();
    assert_eq!(rig.call(read(jobs()).if_exists().within(&t)), Nothing);
    rig.ok(write(job(1)));
    assert_eq!(rig.call(read(jobs()).if_exists().within(&t)), Got(1));
}

#[test]
fn it_waits_for_an_uncommitted_write_or_take_to_be_decided() {
    let cases = [(write(job(2)), 2, [Got(2), Nothing]), (take(only(1)), 1, [Nothing, Got(1)])];
    for (op, id, results) in cases {
        for (end, result) in ENDINGS.into_iter().zip(results) {
            let mut rig = Rig::holding([1]);
            let t = rig.begin();
            rig.ok(op.clone().within(&t));
            let waiter = rig.block(take(only(id)).if_exists());
            rig.ok(end(&t));
            assert_eq!(rig.poll(waiter), result);
        }
    }
}

#[test]
fn it_gives_up_at_its_timeout_or_gets_the_entry_when_the_holder_expires() {
    let mut rig = Rig::holding([1]);
    let t = rig.begun(begin().lease(ms(200)));
    rig.ok(take(jobs()).within(&t));
    let waiters = [100, 300].map(|millis| rig.block(take(jobs()).if_exists().timeout(ms(millis))));
    rig.pass(ms(200));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Nothing, Got(1)]);
}

#[test]
fn it_gives_up_as_soon_as_the_last_locked_match_goes() {
    let mut rig = Rig::new();
    let t = rig.begin();
    rig.ok(write(job(1)).within(&t));
    rig.ok(write(job(2)).lease(ms(10)).within(&t));
    let waiter = rig.block(read(jobs()).if_exists());
    rig.ok(take(only(1)).within(&t));
    assert_eq!(rig.poll(waiter), Waiting);
    rig.pass(ms(10));
    assert_eq!(rig.poll(waiter), Nothing);
}

#[test]
fn a_read_lock_holds_up_only_the_take() {
    let mut rig = Rig::holding([1]);
    let t = rig.begin();
    rig.ok(read(jobs()).within(&t));
    assert_eq!(
        [rig.call(read(jobs()).if_exists()), rig.call(take(jobs()).if_exists())],
        [Got(1), Waiting]
    );
}

#[test]
fn a_transaction_does_not_wait_for_its_own_take() {
    let mut rig = Rig::holding([1]);
    let t = rig.begin();
    rig.ok(take(jobs()).within(&t));
    assert_eq!(rig.call(take(jobs()).if_exists().within(&t)), Nothing);
}

#[test]
fn another_match_ends_the_wait() {
    let mut rig = Rig::holding([1]);
    let t = rig.begin();
    rig.ok(take(jobs()).within(&t));
    let waiter = rig.block(take(jobs()).if_exists());
    rig.ok(write(job(2)));
    assert_eq!(rig.poll(waiter), Got(2));
}

#[test]
fn a_take_and_its_replacement_commit_as_one() {
    let mut rig = Rig::holding([1]);
    let t = rig.begin();
    rig.ok(take(jobs()).within(&t));
    let waiters = [update(jobs(), job(3)), take(jobs()).if_exists()].map(|op| rig.block(op));
    rig.ok(write(job(2)).within(&t));
    rig.ok(commit(&t));
    assert_eq!(waiters.map(|waiter| rig.poll(waiter)), [Got(2), Got(3)]);
}
