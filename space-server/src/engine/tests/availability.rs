use super::durable::Durable;
use super::rig::*;

#[test]
fn a_write_and_each_undone_take_are_one_visibility_event_in_either_mode() {
    let mut rig = Rig::new();
    let listeners = [Interest::Visibility, Interest::Availability]
        .map(|interest| rig.listen(register(interest, [jobs(), only(1), jobs()])));
    rig.ok(write(job(1)));
    for _ in 0..2 {
        let taker = rig.begin();
        rig.ok(take(jobs()).within(&taker));
        rig.ok(abort(&taker));
    }
    for mut listener in listeners {
        assert_eq!(rig.heard(&mut listener), Some(vec![1, 1, 1]));
    }
}

#[test]
fn the_last_read_lock_to_go_makes_an_entry_takeable_and_first_for_the_sole_reader() {
    let mut rig = Rig::holding([1]);
    let (first, last) = (rig.begin(), rig.begin());
    for reader in [&first, &last] {
        rig.ok(read(jobs()).within(reader));
    }
    let mut visible = rig.listen(register(Interest::Visibility, [jobs()]));
    let mut outside = rig.listen(register(Interest::Availability, [jobs()]));
    let mut inside = rig.listen(register(Interest::Availability, [jobs()]).within(&last));
    rig.ok(commit(&first));
    assert_eq!(
        [rig.heard(&mut outside), rig.heard(&mut inside)],
        [Some(vec![]), Some(vec![TAKEABLE + 1])]
    );
    rig.ok(commit(&last));
    assert_eq!(
        [rig.heard(&mut outside), rig.heard(&mut visible)],
        [Some(vec![TAKEABLE + 1]), Some(vec![])]
    );
}

#[test]
fn a_restart_that_undoes_takes_leaves_a_gap_in_the_events() {
    let mut space = Durable::new(Rig::holding([1]));
    let (client, taker) = (space.rig.remote(1), space.rig.begin());
    space.rig.ok(take(jobs()).within(&taker));
    let call = space.rig.start_as(client, register(Interest::Visibility, [jobs()]));
    let Some(Reply::Registered(grant)) = space.rig.replies.remove(&call) else {
        panic!("no lease")
    };
    let rig = space.restart();
    rig.connect(resumption(1)).unwrap();
    let pull = rig.start_as(client, Op::NextEvents { registration: grant.id, from: 1 });
    assert_eq!(rig.replies.remove(&pull), Some(Reply::Events(2, vec![])));
}
