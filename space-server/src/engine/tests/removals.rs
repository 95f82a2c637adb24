//! Events for entries that have gone.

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
