use super::durable::{DOWNTIME, Durable};
use super::rig::*;

fn work(max_attempts: u32, backoff: Span) -> Op {
    lookup(Action::Work(Retries { max_attempts, backoff }), RawTemplate::any())
}

fn blame(error: &str, is_final: bool) -> Op {
    Op::Blame { error: error.to_owned(), is_final, under: None }
}

fn attempt(rig: &mut Rig, take: Op) -> TransactionId {
    let worker = rig.begin();
    rig.ok(take.within(&worker));
    worker
}

fn dead_letter(rig: &mut Rig) -> DeadLetter {
    let Reply::Entry(letter) = rig.ok(take(DeadLetter::template())) else { panic!("no letter") };
    DeadLetter::from_raw(&letter).unwrap()
}

#[test]
fn a_delayed_entry_is_hidden_from_every_lookup_and_then_wakes_all_and_takes_its_place() {
    let mut rig = Rig::new();
    let mut listener = rig.listen(notify(jobs()));
    rig.ok(write_all([job(1)], Span::FOREVER, ms(100)));
    for op in [
        read(jobs()),
        take(jobs()).if_exists(),
        lookup(Action::ReadDirty, jobs()),
        update(jobs(), job(9)),
    ] {
        assert_eq!(rig.call(op), Nothing);
    }
    let reader = rig.block(read(only(1)).blocking());
    rig.ok(write(job(2)));
    rig.pass(Span(ms(100).0 - 1));
    assert_eq!((rig.poll(reader), rig.heard(&mut listener)), (Waiting, Some(vec![2])));
    rig.pass(Span(1));
    assert_eq!((rig.poll(reader), rig.heard(&mut listener)), (Got(1), Some(vec![1])));
    assert_eq!(rig.drain(), [1, 2]);
}

#[test]
fn a_lease_that_would_end_before_its_entry_is_due_is_refused() {
    let mut rig = Rig::with(|limits| limits.lease = ms(1000).into());
    for (lease, delay) in [(ms(5), ms(5)), (Span::ZERO, ms(5)), (Span::FOREVER, ms(2000))] {
        assert!(matches!(rig.call(write_all([job(1)], lease, delay)), Failed(Failure::Invalid(_))));
    }
    assert_eq!(rig.engine.stats().entries, 0);

    let mut rig = Rig::new();
    let Reply::AllWritten(grants) = rig.ok(write_all([job(1)], Span::FOREVER, Span::FOREVER))
    else {
        panic!()
    };
    assert_eq!((rig.engine.poll_timeout(), rig.drain()), (Time::NEVER, vec![]));
    rig.ok(renew(grants[0].id, Span::ZERO));
    assert_eq!(rig.engine.stats().entries, 0);
}

#[test]
fn a_delay_ends_on_time_through_restarts() {
    let mut space = Durable::new(Rig::new());
    space.rig.ok(write_all([job(1)], Span::FOREVER, ms(3 * DOWNTIME)));
    space.rig.ok(write_all([job(2)], Span::FOREVER, ms(DOWNTIME / 2)));
    space.restart();
    let rig = space.restart();
    rig.pass(Span(ms(DOWNTIME).0 - 1));
    assert_eq!(rig.drain(), [2]);
    rig.pass(Span(1));
    assert_eq!(rig.drain(), [1]);
}

#[test]
fn back_off_doubles_and_holds_up_no_other_job_and_the_last_failure_leaves_a_dead_letter() {
    let mut rig = Rig::holding([1, 2]);
    for delay in [100, 200, 400] {
        let worker = attempt(&mut rig, work(4, ms(100)));
        rig.ok(abort(&worker));
        rig.pass(ms(delay - 1));
        assert_eq!(rig.call(read(jobs())), Got(2));
        rig.pass(ms(1 + delay / 4));
        assert_eq!(rig.call(read(jobs())), Got(1));
    }
    let worker = attempt(&mut rig, work(4, ms(100)));
    for op in
        [write(job(3)).within(&worker), blame("no luck", false).within(&worker), abort(&worker)]
    {
        rig.ok(op);
    }
    assert_eq!(dead_letter(&mut rig), DeadLetter::new(job(1), 4, "no luck".into()));
    assert_eq!(rig.drain(), [2]);
}

#[test]
fn attempts_count_through_restarts_unless_the_take_was_given_back() {
    let mut space = Durable::new(Rig::holding([1]));
    let client = space.rig.remote(1);
    for is_given_back in [true, true, true, false] {
        let worker = space.rig.begin();
        let take = space.rig.start_as(client, work(2, ms(100)).within(&worker));
        assert_eq!(space.rig.poll(take), Got(1));
        if is_given_back {
            space.rig.abandon(take);
            space.rig.ok(abort(&worker));
        }
    }
    attempt(space.restart(), work(2, ms(100)));
    let rig = space.restart();
    rig.ok(write(job(2)));
    let worker = rig.begin();
    let take = rig.block(work(2, ms(100)).within(&worker));
    rig.tick();
    assert_eq!(rig.poll(take), Got(2));
    let letter = dead_letter(space.restart());
    assert_eq!((letter.entry, letter.attempts), (job(1), 2));
}

#[test]
fn a_final_blame_buries_at_once_also_when_memory_is_full_but_never_a_dead_letter() {
    let mut rig = Rig::with(|limits| limits.memory_bytes = 2000);
    while rig.call(write(job(1))) == Done {}
    let worker = attempt(&mut rig, work(5, Span::FOREVER));
    rig.ok(blame(&"x".repeat(MAX_BLAME_BYTES), true).within(&worker));
    rig.ok(abort(&worker));
    rig.ok(remove(jobs()));
    let worker = attempt(&mut rig, work(1, Span::ZERO));
    rig.ok(abort(&worker));
    let letter = dead_letter(&mut rig);
    assert_eq!((letter.entry, letter.attempts), (job(1), 1));
}

#[test]
fn a_job_needs_a_top_level_transaction_and_the_full_token() {
    let mut rig = Rig::holding([1]);
    let top = rig.begin();
    let child = rig.child(&top);
    let long = "x".repeat(MAX_BLAME_BYTES + 1);
    for op in [
        work(1, ms(1)),
        work(1, ms(1)).within(&child),
        blame("", false),
        blame(&long, false).within(&top),
    ] {
        assert!(matches!(rig.call(op), Failed(Failure::Invalid(_))));
    }
    let reader = rig.connect(ConnectRequest { access: Access::ReadOnly, ..arrival(1) }).unwrap();
    for op in [
        work(1, ms(1)),
        remove(jobs()),
        take_many([jobs()], 1),
        write_all([job(2)], ms(1), Span::ZERO),
    ] {
        assert_eq!(rig.call_as(reader, op), Failed(Failure::ReadOnly));
    }
    assert_eq!(rig.drain(), [1]);
}

#[test]
fn a_dead_letter_outlasts_the_cap_on_leases_but_an_expired_job_leaves_none() {
    let mut rig = Rig::with(|limits| limits.lease = ms(100).into());
    let client = rig.remote(1);
    rig.ok(write(job(1)).lease(ms(10)));
    rig.ok(write(job(2)));
    for _ in 0..2 {
        let worker = rig.begun(begin().lease(ms(50)));
        rig.start_as(client, work(1, ms(1)).within(&worker));
    }
    rig.pass(ms(1000));
    assert_eq!(rig.drain(), [DEAD + 2]);
}

fn as_worker(rig: &mut Rig, client: ClientKey, id: u32, lease: Span) -> (CallKey, TransactionId) {
    let (t, option) =
        (rig.begun(begin().lease(lease)), CallOption::Worker { id: WorkerId(id), needs_job: true });
    (rig.start_with(client, work(5, ms(100)).blocking().within(&t), &[option]), t)
}

/// The job's id, and the attempt's number.
fn given(rig: &mut Rig, take: CallKey) -> Option<(u64, u32)> {
    let Reply::Job(job, _, number) = rig.replies.remove(&take)? else { panic!("it is no job") };
    Some((id_of(&job), number))
}

#[test]
fn a_snoozed_job_comes_back_on_time_and_has_spent_no_attempt() {
    let mut rig = Rig::holding([1]);
    for _ in 0..7 {
        let me = rig.me;
        let (take, t) = as_worker(&mut rig, me, 0, Span::FOREVER);
        assert_eq!(given(&mut rig, take), Some((1, 1)));
        assert_eq!(rig.call_with(blame("", false).within(&t), &[CallOption::Snooze(ms(7))]), Done);
        rig.ok(abort(&t));
        rig.pass(ms(6));
        assert_eq!(rig.call(read(jobs())), Nothing);
        rig.pass(ms(1));
    }
}

#[test]
fn workers_take_turns_however_many_takes_each_has_sent() {
    let mut rig = Rig::new();
    let me = rig.me;
    let takes = [0, 0, 0, 0, 0, 1, 1, 2, 2, 2]
        .map(|worker| as_worker(&mut rig, me, worker, Span::FOREVER).0);
    assert_eq!(rig.engine.stats().waiters, 3);
    rig.abandon(takes[0]);
    rig.ok(write_all((0..6).map(job), Span::FOREVER, Span::ZERO));
    rig.ok(write(job(6)));
    rig.ok(write(job(7)));
    let jobs = takes.map(|take| given(&mut rig, take).map(|(id, _)| id as i64).unwrap_or(-1));
    assert_eq!(jobs, [-1, 2, 5, 7, -1, 0, 3, 1, 4, 6]);
}

#[test]
fn jobs_whose_worker_has_died_run_apart_and_lose_no_attempt_by_waiting() {
    let mut rig = Rig::holding([1, 2, 3]);
    let [one, other] =
        [rig.me, rig.connect(ConnectRequest { retry_window: None, ..arrival(1) }).unwrap()];
    (0..3).for_each(|_| drop(as_worker(&mut rig, one, 0, ms(10))));
    rig.pass(ms(200));
    rig.ok(write(job(4)));
    let takes = [(); 4].map(|()| as_worker(&mut rig, one, 0, Span::FOREVER));
    let elsewhere = as_worker(&mut rig, other, 0, Span::FOREVER).0;
    rig.pass(ms(2000));
    let mut running: Vec<_> = takes.iter().filter_map(|(take, _)| given(&mut rig, *take)).collect();
    assert_eq!(running, [(1, 2), (4, 1)]);
    running.extend(given(&mut rig, elsewhere));
    rig.ok(commit(&takes[0].1));
    rig.pass(ms(1000));
    running.extend(takes.iter().filter_map(|(take, _)| given(&mut rig, *take)));
    running.sort_unstable();
    assert_eq!(running, [(1, 2), (2, 2), (3, 2), (4, 1)]);
}

#[test]
fn a_report_tells_ready_delayed_running_and_dead_apart_and_ages_only_what_is_ready() {
    let mut rig = Rig::holding([1, 2]);
    let states = |rig: &Rig| {
        let states = rig.engine.reporter().types()[0].states.unwrap();
        ([states.ready, states.delayed, states.running, states.dead], states.oldest_ready_seconds)
    };
    rig.ok(write_all([job(3)], Span::FOREVER, ms(100_000)));
    let [dying, running] = [1, 5].map(|attempts| attempt(&mut rig, work(attempts, ms(1))));
    rig.ok(write(job(4)).within(&running));
    rig.ok(abort(&dying));
    rig.pass(ms(50_000));
    rig.tick();
    assert_eq!(states(&rig), ([0, 1, 1, 1], None));
    rig.pass(ms(53_000));
    rig.tick();
    assert_eq!(states(&rig), ([1, 0, 1, 1], Some(3.0)));
    rig.ok(commit(&running));
    dead_letter(&mut rig);
    assert_eq!(states(&rig), ([2, 0, 0, 0], Some(103.0)));
}
