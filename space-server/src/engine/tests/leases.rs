use std::time::Duration;

use super::rig::*;

const GONE: Is = Failed(Failure::UnknownLease);

/// Something under a lease, and a way to tell that it exists without using the lease.
struct Leased {
    grant: Grant,
    exists: Box<dyn Fn(&mut Rig) -> bool>,
}

fn entry(rig: &mut Rig, lease: Span) -> Leased {
    Leased {
        grant: rig.grant(write(job(1)).lease(lease)),
        exists: Box::new(|rig| rig.call(read(jobs())) == Got(1)),
    }
}

fn registration(rig: &mut Rig, lease: Span) -> Leased {
    let grant = rig.grant(notify(jobs()).lease(lease));
    Leased {
        grant,
        exists: Box::new(move |rig| {
            rig.heard(&mut Listener { lease: grant.id, from: 1 }).is_some()
        }),
    }
}

fn transaction(rig: &mut Rig, lease: Span) -> Leased {
    let Reply::Begun(id, duration) = rig.ok(begin().lease(lease)) else {
        panic!("no transaction began")
    };
    Leased {
        grant: Grant { id: id.lease(), duration },
        exists: Box::new(move |rig| rig.state(&id) == TransactionState::Active),
    }
}

fn for_each_kind(lease: Span, check: impl Fn(&mut Rig, Leased)) {
    for kind in [entry, registration, transaction] {
        let mut rig = Rig::new();
        let leased = kind(&mut rig, lease);
        check(&mut rig, leased);
    }
}

#[track_caller]
fn assert_lasts(rig: &mut Rig, leased: &Leased, span: Span) {
    rig.pass(Span(span.0 - 1));
    assert!((leased.exists)(rig), "it ended early");
    // No timeout is handled here: the next call must notice by itself.
    rig.now.0 += 1;
    assert!(!(leased.exists)(rig), "it ended late");
    assert_eq!(rig.call(renew(leased.grant.id, ms(1))), GONE);
    assert_eq!(rig.call(renew(leased.grant.id, Span::ZERO)), GONE);
}

#[test]
fn a_lease_lasts_as_long_as_was_asked() {
    for_each_kind(ms(500), |rig, leased| {
        assert_eq!(leased.grant.duration, ms(500));
        assert_lasts(rig, &leased, ms(500));
    });
}

#[test]
fn the_cap_shortens_a_grant() {
    for kind in [entry, registration, transaction] {
        let mut rig = Rig::with(|limits| limits.lease = Duration::from_secs(10));
        let leased = kind(&mut rig, Span::FOREVER);
        assert_eq!(leased.grant.duration, ms(10_000));
        assert_lasts(&mut rig, &leased, ms(10_000));
    }
}

#[test]
fn the_longest_leases_never_end_or_overflow() {
    for lease in [Span::FOREVER, Span(u64::MAX - 1)] {
        for_each_kind(lease, |rig, leased| {
            assert_eq!(leased.grant.duration, lease);
            rig.pass(ms(1 << 42));
            assert_eq!(rig.ok(renew(leased.grant.id, lease)), Reply::Renewed(vec![Some(lease)]));
            assert!((leased.exists)(rig));
        });
    }
}

#[test]
fn a_lease_of_zero_is_granted_already_expired() {
    for_each_kind(Span::ZERO, |rig, leased| {
        assert!(!(leased.exists)(rig));
        assert_eq!(rig.call(renew(leased.grant.id, ms(1))), GONE);
    });
}

#[test]
fn a_renewal_counts_from_now_and_can_shorten() {
    for (first, second) in [(10_000, 60_000), (60_000, 5_000)] {
        for_each_kind(ms(first), |rig, leased| {
            assert_eq!(
                rig.ok(renew(leased.grant.id, ms(second))),
                Reply::Renewed(vec![Some(ms(second))])
            );
            assert_lasts(rig, &leased, ms(second));
        });
    }
}

#[test]
fn a_lower_cap_takes_no_granted_time_away() {
    for_each_kind(ms(60_000), |rig, leased| {
        rig.engine.cap_leases(Duration::from_secs(10));
        assert_eq!(
            rig.ok(renew(leased.grant.id, ms(120_000))),
            Reply::Renewed(vec![Some(ms(60_000))])
        );
        assert_lasts(rig, &leased, ms(60_000));
    });
}

#[test]
fn a_refused_renewal_leaves_the_old_expiry() {
    for_each_kind(ms(500), |rig, leased| {
        let reader =
            rig.connect(ConnectRequest { access: Access::ReadOnly, ..arrival(1) }).unwrap();
        assert_eq!(rig.call_as(reader, renew(leased.grant.id, ms(1))), Failed(Failure::ReadOnly));
        assert_eq!(rig.call(renew(LeaseId { epoch: Epoch(9), ..leased.grant.id }, ms(1))), GONE);
        assert_lasts(rig, &leased, ms(500));
    });
}

#[test]
fn cancelling_is_expiring_now() {
    for_each_kind(Span::FOREVER, |rig, leased| {
        assert_eq!(rig.call(renew(leased.grant.id, Span::ZERO)), Done);
        assert!(!(leased.exists)(rig));
        assert_eq!(rig.call(renew(leased.grant.id, ms(1))), GONE);
    });
}

#[test]
fn a_batch_reports_each_dead_lease_and_renews_the_rest() {
    for_each_kind(ms(500), |rig, leased| {
        let taken = rig.grant(write(job(2))).id;
        rig.ok(take(only(2)));
        let batch = Op::Renew { leases: vec![taken, leased.grant.id, taken], duration: ms(900) };
        assert_eq!(rig.ok(batch), Reply::Renewed(vec![None, Some(ms(900)), None]));
        assert_lasts(rig, &leased, ms(900));
    });
}

#[test]
fn of_two_equal_entries_only_the_expired_one_goes() {
    let mut rig = Rig::new();
    rig.ok(write(job(1)).lease(ms(10)));
    rig.ok(write(job(1)).lease(ms(20)));
    rig.pass(ms(10));
    assert_eq!(rig.drain(), [1]);
}

#[test]
fn an_entry_that_expires_before_its_commit_is_never_published() {
    let mut rig = Rig::new();
    let (t, mut listener) = (rig.begin(), rig.listen(notify(jobs())));
    rig.ok(write(job(1)).lease(ms(10)).within(&t));
    rig.pass(ms(10));
    assert_eq!(rig.call(read(jobs()).within(&t)), Nothing);
    rig.ok(commit(&t));
    assert_eq!((rig.drain(), rig.heard(&mut listener)), (vec![], Some(vec![])));
}

#[test]
fn a_locked_entry_whose_lease_ends_does_not_come_back() {
    for (lock, end) in [read(jobs()), take(jobs())]
        .into_iter()
        .flat_map(|lock| ENDINGS.map(|end| (lock.clone(), end)))
    {
        let mut rig = Rig::new();
        let (t, lease) = (rig.begin(), rig.grant(write(job(1))).id);
        rig.ok(lock.within(&t));
        assert_eq!(rig.call(renew(lease, Span::ZERO)), Done);
        rig.ok(end(&t));
        assert_eq!(rig.engine.stats().entries, 0);
    }
}

#[test]
fn an_aborted_take_returns_the_entry_with_its_renewed_lease() {
    let mut rig = Rig::new();
    let (t, leased) = (rig.begin(), entry(&mut rig, ms(10)));
    rig.ok(take(jobs()).within(&t));
    assert_eq!(rig.call(renew(leased.grant.id, ms(500))), Done);
    rig.ok(abort(&t));
    assert_lasts(&mut rig, &leased, ms(500));
}
