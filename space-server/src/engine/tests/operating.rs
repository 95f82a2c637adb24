//! What an operator asks of the engine: views, ages, kinds and tokens.

use std::collections::BTreeMap;

use super::durable::Durable;
use super::rig::*;
use crate::engine::clients::{Credentials, Tokens};
use crate::engine::store::Kind;

fn open_view(rig: &mut Rig) -> LeaseId {
    let Reply::Viewing(id, ..) = rig.ok(Op::OpenView { for_backup: false }) else { panic!() };
    id
}

fn page(view: Option<LeaseId>, from: Serial, max: usize) -> Op {
    Op::Scan { template: jobs().__encode().unwrap(), view, from, max }
}

/// Does `between` before each page.
fn scan(
    rig: &mut Rig,
    view: Option<LeaseId>,
    mut between: impl FnMut(&mut Rig),
) -> Vec<(Saved, EntryState)> {
    let (mut all, mut next) = (Vec::new(), Some(Serial::MIN));
    while let Some(from) = next {
        between(rig);
        let Reply::Rows(rows, rest) = rig.ok(page(view, from, 3)) else { panic!() };
        all.extend(rows.into_iter().map(|row| (row.saved, row.state)));
        next = rest;
    }
    all
}

#[test]
fn a_view_shows_the_moment_of_its_opening_whatever_happens_later() {
    crate::seeds::for_each_seed("SPACE_VIEWS", 100, |seed| {
        let (mut rig, mut rng) = (Rig::new(), fastrand::Rng::with_seed(seed));
        let (mut leases, mut open) = (vec![rig.grant(write(job(0))).id], rig.begin());
        let mut churn = |rig: &mut Rig| {
            for _ in 0..12 {
                let (id, time) = (rng.u64(..30), ms(rng.u64(1..500)));
                let work = Action::Work(Retries { max_attempts: 2, backoff: time });
                let op = match rng.u8(..12) {
                    0..3 => {
                        leases.push(rig.grant(write(job(id))).id);
                        continue;
                    }
                    3 => write_all([job(id)], ms(900), time),
                    4 => take(only(id)),
                    5 => write(job(id)).within(&open),
                    6 => lookup(work, jobs()).within(&open),
                    7 => read(only(id)).within(&open),
                    8 => renew(leases[rng.usize(..leases.len())], time),
                    9 => ENDINGS[rng.usize(..2)](&std::mem::replace(&mut open, rig.begin())),
                    _ => {
                        rig.pass(ms(20));
                        continue;
                    }
                };
                rig.call(op);
            }
        };
        (0..10).for_each(|_| churn(&mut rig));
        let (then, view) = (scan(&mut rig, None, |_| {}), open_view(&mut rig));
        assert!(then.len() > 3);
        assert_eq!(scan(&mut rig, Some(view), churn), then);
    });
}

#[test]
fn a_views_page_can_be_asked_for_again_but_an_earlier_one_cannot() {
    let mut rig = Rig::holding(0..6);
    let view = Some(open_view(&mut rig));
    rig.drain();
    let later = rig.ok(page(view, Serial(3), 2));
    assert_eq!(rig.ok(page(view, Serial(3), 2)), later);
    assert_eq!(rig.call(page(view, Serial::MIN, 2)), Failed(Failure::UnknownLease));
}

#[test]
fn views_are_limited_and_end_with_their_client() {
    let mut rig = Rig::with(|limits| limits.views = 1);
    let (other, open) = (rig.remote(1), Op::OpenView { for_backup: false });
    assert_eq!(rig.call_as(other, open.clone()), Done);
    assert_eq!(rig.call(open.clone()), limit("views", 1));
    rig.send(other, ClientMessage::Goodbye);
    assert_eq!(rig.call(open), Done);
}

#[test]
fn the_oldest_age_is_right_to_a_few_percent_also_after_a_restart() {
    let mut durable = Durable::new(Rig::new());
    for id in 0..10_000 {
        durable.rig.ok(write(job(id)));
        durable.store();
        durable.rig.pass(ms(10_000));
    }
    durable.restart();
    let rig = &mut durable.rig;
    rig.start(count(jobs()));
    rig.pass(Span::ZERO);
    for id in 0..10_000 {
        if id % 333 == 0 {
            let truth = START.after(ms(id * 10_000)).until(rig.now).0 as f64 / 1e9;
            let told = rig.engine.reporter().types()[0].oldest_seconds.unwrap();
            assert!((truth..=truth * 1.04).contains(&told), "{told} s for {truth} s");
        }
        rig.ok(take(jobs()));
    }
    assert_eq!(rig.engine.reporter().types()[0].oldest_seconds, None);
}

#[test]
fn kinds_are_learnt_within_values_and_past_none_and_outlast_the_entries() {
    let mut durable = Durable::new(Rig::new());
    let sale = |id: u64, note: Option<&str>| {
        let lines = [BTreeMap::from([("price", 0.1_f32)])];
        RawEntry::builder("Sale")
            .field("id", &id)
            .field("note", &note)
            .field("lines", &lines)
            .build()
            .unwrap()
    };
    (0..100).for_each(|id| drop(durable.rig.ok(write(sale(id, (id == 90).then_some("x"))))));
    durable.rig.drain();
    let report = durable.restart().engine.reporter().types().remove(0);
    assert_eq!(
        report.fields.iter().map(|field| field.kind).collect::<Vec<_>>(),
        [Kind::Integer, Kind::Text, Kind::List]
    );
    assert_eq!(report.within["lines[0].price"], Kind::F32);
}

#[test]
fn kinds_are_learnt_from_the_start_of_a_huge_list() {
    let mut rig = Rig::new();
    let entry =
        RawEntry::builder("Series").field("points", &vec![1_u32; 200_000]).field("unit", "m");
    rig.ok(write(entry.build().unwrap()));
    assert!(rig.longest_step < 50_000, "{}", rig.longest_step);
    let report = rig.engine.reporter().types().remove(0);
    assert_eq!(
        Vec::from_iter(report.fields.iter().map(|field| field.kind)),
        [Kind::List, Kind::Text]
    );
    assert_eq!(report.within["points[3]"], Kind::Integer);
}

#[test]
fn a_replaced_token_works_until_its_grace_ends() {
    let first = Tokens { full: Secret("old".into()), read_only: Secret("look".into()) };
    let engine = Engine::new(RUN, Limits::default(), START).with_credentials(Credentials::new(
        Secret::default(),
        first,
        Vec::new(),
    ));
    let mut rig = Rig::around(engine, START);
    let rotate = |token: &str| Op::Rotate {
        access: Access::Full,
        token: Secret(token.into()),
        grace: ms(1000),
    };
    assert!(matches!([rig.call(rotate("look")), rig.call(rotate("a b"))], [Failed(_), Failed(_)]));
    rig.ok(rotate("new"));
    let check = |time| {
        ["old", "new", "look"]
            .map(|token| rig.engine.credentials().check(token, START.after(ms(time))))
    };
    assert_eq!(check(999), [Some(Access::Full), Some(Access::Full), Some(Access::ReadOnly)]);
    assert_eq!(check(1000), [None, Some(Access::Full), Some(Access::ReadOnly)]);
}

#[test]
fn a_view_that_keeps_too_much_ends() {
    let mut rig = Rig::with(|limits| limits.memory_bytes = 64 << 20);
    let large = RawEntry::builder("Job")
        .field("id", &1)
        .payload("bytes", &"x".repeat(1 << 20))
        .build()
        .unwrap();
    (0..40).for_each(|_| drop(rig.ok(write(large.clone()))));
    let view = Some(open_view(&mut rig));
    (0..30).for_each(|_| drop(rig.ok(take(jobs()))));
    assert_eq!(rig.call(page(view, Serial::MIN, 1)), Done);
    rig.drain();
    assert_eq!(rig.call(page(view, Serial::MIN, 1)), Failed(Failure::UnknownLease));
}

#[test]
fn a_backup_takes_the_view_of_a_reader_and_anyone_that_of_a_client_who_is_away() {
    let mut rig = Rig::with(|limits| limits.views = 1);
    let (away, reader) = (
        rig.remote(1),
        rig.connect(ConnectRequest { access: Access::ReadOnly, ..arrival(2) }).unwrap(),
    );
    let open = |for_backup| Op::OpenView { for_backup };
    assert_eq!(rig.call_as(away, open(false)), Done);
    rig.disconnect(away);
    assert_eq!(
        [rig.call_as(reader, open(false)), rig.call(open(false)), rig.call(open(true))],
        [Done, limit("views", 1), Done]
    );
}

#[test]
fn a_restored_entry_that_the_lease_limit_would_end_unseen_is_refused() {
    let mut rig = Rig::with(|limits| limits.lease = ms(1000).into());
    let restore = |due| Op::Restore {
        entries: vec![Saved {
            entry: job(1),
            expires: Span::FOREVER,
            due: Some(START.after(ms(due)).into()),
            attempts: 0,
        }],
        under: None,
    };
    assert_eq!(rig.call(restore(999)), Counted(1));
    assert!(matches!(rig.call(restore(1000)), Failed(Failure::Invalid(_))));
}
