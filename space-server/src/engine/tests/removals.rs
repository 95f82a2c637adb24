//! Events for entries that have gone, and lists that keep them.

use super::rig::*;

use Removal::{Cancelled, Expired, Replaced, Taken};

fn gone(id: u64, removal: Removal) -> u64 {
    event_id(&(job(id), Change::Removed(removal)))
}

fn listen(rig: &mut Rig) -> Listener {
    rig.engine.allow_format(Format::NEWEST);
    rig.listen(register(Interest::Removals, [jobs()]))
}

#[test]
fn each_removal_is_told_with_its_cause_once_it_is_committed() {
    let mut rig = Rig::holding([1, 2, 3]);
    let mut listener = listen(&mut rig);
    let (cancelled, t) = (rig.grant(write(job(4))), rig.begin());
    rig.ok(write(job(5)).lease(ms(1)));
    rig.ok(take(only(1)).within(&t));
    rig.ok(write(job(6)).within(&t));
    rig.ok(take(only(6)).within(&t));
    rig.ok(write(job(7)).lease(ms(1)).within(&t));
    rig.ok(update(only(2), job(8)));
    rig.ok(renew(cancelled.id, Span::ZERO));
    rig.pass(ms(1));
    rig.ok(commit(&t));
    let aborted = rig.begin();
    rig.ok(take(only(3)).within(&aborted));
    rig.ok(abort(&aborted));
    let expected = [gone(2, Replaced), gone(4, Cancelled), gone(5, Expired), gone(1, Taken)];
    assert_eq!(rig.heard(&mut listener).unwrap(), expected);
}

#[test]
fn a_backlog_of_expiries_changes_no_order_and_is_no_news_to_a_later_listener() {
    let mut rig = Rig::slow(|_| {});
    let mut listener = listen(&mut rig);
    rig.finish_all((0..200).map(|id| write(job(id)).lease(ms(1))));
    let last = rig.grant(write(job(200)));
    rig.now = rig.now.after(ms(2));
    let mut later = listen(&mut rig);
    rig.ok(renew(last.id, Span::ZERO));
    assert!(rig.engine.stats().entries > 0, "the sweep must still be under way");
    rig.pass(Span::ZERO);
    let expected: Vec<_> =
        (0..200).map(|id| gone(id, Expired)).chain([gone(200, Cancelled)]).collect();
    assert_eq!(rig.heard(&mut listener).unwrap(), expected);
    assert_eq!(rig.heard(&mut later).unwrap(), [gone(200, Cancelled)]);
}

#[test]
fn what_an_older_member_could_not_read_is_not_stored() {
    let mut rig = Rig::new();
    let soon = jobs().time_range("due", ..std::time::Duration::from_secs(1));
    for op in [register(Interest::Removals, [jobs()]), notify(soon)] {
        assert!(
            matches!(rig.call(op), Failed(Failure::Invalid(cause)) if cause.contains("upgraded"))
        );
    }
}

fn page(rig: &mut Rig, set: LeaseId, from: Serial, max: usize) -> Reply {
    let key = rig.start_with(
        rig.me,
        Op::NextPage { set, from, max, under: None },
        &[CallOption::Committed],
    );
    rig.pass(Span::ZERO);
    rig.replies.remove(&key).unwrap()
}

#[test]
fn a_snapshot_has_each_entry_once_as_it_was_whatever_changes_while_it_is_read() {
    const KEYS: u64 = 60;
    crate::seeds::for_each_seed("SPACE_VIEWS", 100, |seed| {
        let (mut rng, mut rig) = (fastrand::Rng::with_seed(seed), Rig::slow(|_| {}));
        rig.engine.set_pace(Pace { slice: 8, step: 1 << rng.u32(3..9), call: 2048 });
        rig.finish_all((0..KEYS).map(|id| write(wide(id, [0]))));
        // Each transaction gives a third of the keys a new version, and then some stay open.
        let (mut open, mut versions, mut last) = ([None, None, None], [0; 3], 0);
        let mut change = |rig: &mut Rig, rng: &mut fastrand::Rng| {
            let third = rng.usize(..3);
            if let Some((transaction, version)) = open[third].take() {
                let commits = rng.bool();
                rig.finish(if commits { commit(&transaction) } else { abort(&transaction) });
                versions[third] = if commits { version } else { versions[third] };
            } else {
                let transaction = rig.begin();
                last += 1;
                let ids = (third as u64..KEYS).step_by(3);
                rig.finish_all(
                    ids.map(|id| update(only(id), wide(id, [last])).within(&transaction)),
                );
                open[third] = Some((transaction, last));
            }
            versions
        };
        let then = (0..rng.u8(1..8)).map(|_| change(&mut rig, &mut rng)).last().unwrap();
        let (set, mut next, mut listed) =
            (rig.grant(register(Interest::Snapshot, [jobs()])).id, Some(Serial::MIN), Vec::new());
        while let Some(from) = next {
            (0..rng.u8(..3)).for_each(|_| _ = change(&mut rig, &mut rng));
            let Reply::Page(entries, more) = page(&mut rig, set, from, rng.usize(1..12)) else {
                panic!("no page")
            };
            listed.extend(
                entries.iter().map(|entry| (id_of(entry), entry.get::<u64>("f0").unwrap())),
            );
            next = more;
        }
        listed.sort_unstable();
        assert_eq!(listed, Vec::from_iter((0..KEYS).map(|id| (id, then[id as usize % 3]))));
        rig.ok(renew(set, Span::ZERO));
        assert_eq!(rig.engine.stats().event_backlog_bytes, 0);
    });
}

#[test]
fn a_snapshot_that_has_too_much_to_remember_fails_and_is_never_short() {
    let mut rig = Rig::with(|limits| limits.event_backlog_bytes = 1000);
    rig.finish_all((0..20).map(|id| write(job(id))));
    let set = rig.grant(register(Interest::Snapshot, [jobs()])).id;
    rig.ok(remove(jobs()));
    assert_eq!(
        page(&mut rig, set, Serial::MIN, 100),
        Reply::Failed(Failure::limit("event_backlog_bytes", 1000))
    );
    assert_eq!(rig.engine.stats().event_backlog_bytes, 0);
}
