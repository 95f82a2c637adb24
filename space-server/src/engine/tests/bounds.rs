//! Whatever one client does, each step stays short, and ten times as much costs about ten times the work.

use super::rig::*;

const SIZES: [u64; 2] = [150, 1500];
/// In the slow rig's units. Dealing with each of the larger size's items in one step would take several times as much.
const LONGEST_STEP: usize = 10_000;

/// `set_up` is not measured, and gives what is.
#[track_caller]
fn check<W: FnOnce(&mut Rig)>(set_up: impl Fn(&mut Rig, u64) -> W) {
    // Trees add a logarithm. A quadratic cost would be a hundred times as much.
    check_growth(20, set_up);
}

#[track_caller]
fn check_growth<W: FnOnce(&mut Rig)>(most: usize, set_up: impl Fn(&mut Rig, u64) -> W) {
    let [small, large] = SIZES.map(|size| {
        let mut rig = Rig::slow(|_| {});
        let work = set_up(&mut rig, size);
        rig.pass(Span::ZERO);
        let budget = Budget::new(0);
        rig.longest_step = 0;
        work(&mut rig);
        rig.pass(Span::ZERO);
        assert!(rig.longest_step <= LONGEST_STEP, "one step took {} with {size}", rig.longest_step);
        budget.spent()
    });
    assert!(large <= most * small, "{small}, then {large}");
}

fn fill(rig: &mut Rig, size: u64) {
    rig.finish_all((0..size).map(|id| write(job(id))));
}

fn begin_many(rig: &mut Rig, count: u64) -> Vec<TransactionId> {
    (0..count).map(|_| rig.begin()).collect()
}

/// In batches of the size that one call can do at once.
fn write_in_batches(
    rig: &mut Rig,
    entries: impl Iterator<Item = RawEntry>,
    lease: Span,
    delay: Span,
) {
    rig.finish_all(
        entries.collect::<Vec<_>>().chunks(50).map(|batch| write_all(batch.to_vec(), lease, delay)),
    );
}

#[test]
fn a_huge_transaction_ends_in_steps() {
    for (end, is_child) in ENDINGS.into_iter().flat_map(|end| [(end, false), (end, true)]) {
        check(|rig, size| {
            fill(rig, size);
            let parent = rig.begin();
            let t = if is_child { rig.child(&parent) } else { parent };
            rig.finish_all(
                (0..size)
                    .flat_map(|id| [take(only(id)).within(&t), write(job(size + id)).within(&t)]),
            );
            rig.ok(notify(jobs()));
            move |rig| assert_eq!(rig.answer(end(&t)), Done)
        });
    }
}

#[test]
fn a_transaction_with_very_many_children_or_waiters_ends_in_steps() {
    for end in ENDINGS {
        check(|rig, size| {
            let t = rig.begin();
            for id in 0..size {
                let child = rig.child(&t);
                rig.ok(write(job(id)).within(&child));
                rig.start(take(only(size + id)).blocking().within(&t));
            }
            move |rig| {
                assert_eq!(rig.answer(end(&t)), Done);
                assert_eq!(rig.engine.stats(), crate::Stats { clients: 1, ..Default::default() });
            }
        });
    }
}

#[test]
fn waiters_with_ranges_of_their_own_are_found_without_a_scan() {
    let shapes: [fn(u64) -> RawTemplate; 4] = [
        |id| jobs().range("id", id..=id),
        |id| jobs().range("id", ..=id),
        |id| jobs().range("id", 0..).range("f0", id..=id),
        |id| jobs().range("f0", id..).range("id", ..id + 3),
    ];
    for template in shapes {
        // At the larger size the waiters fall behind the writer, and each then pays for a lookup too.
        check_growth(40, |rig, size| {
            let waiters: Vec<_> =
                (0..size).map(|id| rig.start(take(template(id)).blocking())).collect();
            move |rig| {
                write_in_batches(
                    rig,
                    (0..size).map(|id| wide(id, [id])),
                    Span::FOREVER,
                    Span::ZERO,
                );
                rig.pass(Span::ZERO);
                assert!(
                    waiters.into_iter().zip(0..).all(|(waiter, id)| rig.poll(waiter) == Got(id))
                );
            }
        });
    }
}

#[test]
fn one_write_serves_very_many_readers_in_steps() {
    check(|rig, size| {
        let readers: Vec<_> = (0..size).map(|_| rig.block(read(jobs()).blocking())).collect();
        move |rig| {
            rig.ok(write(job(7)));
            assert_eq!(rig.answer(take(jobs())), Got(7));
            assert!(readers.into_iter().all(|reader| rig.poll(reader) == Got(7)));
        }
    });
}

#[test]
fn a_batch_with_very_many_listeners_is_announced_in_steps_and_in_order() {
    check(|rig, size| {
        // One entry is told to all its listeners in one step, which the limit on registrations bounds.
        let mut listeners: Vec<_> = (0..size / 10).map(|_| rig.listen(notify(jobs()))).collect();
        move |rig| {
            rig.ok(write_all((0..50).map(job), Span::FOREVER, Span::ZERO));
            rig.ok(write(job(50)));
            assert_eq!(rig.answer(count(jobs())), Counted(51));
            assert!(
                listeners
                    .iter_mut()
                    .all(|listener| rig.heard(listener) == Some((0..=50).collect()))
            );
        }
    });
}

#[test]
fn an_if_exists_waiter_adds_little_to_the_transaction_that_it_waits_for() {
    check(|rig, size| {
        fill(rig, size);
        let t = rig.begin();
        rig.finish_all([take(jobs()).within(&t)]);
        move |rig| {
            let waiter = rig
                .start(read(jobs().range("id", size..)).if_exists().within(&t).timeout(Span::ZERO));
            rig.finish_all((1..size).map(|_| take(jobs()).within(&t)));
            let outsider = rig.start(read(jobs()).if_exists());
            for id in size..2 * size {
                assert_eq!(rig.answer(take(only(0)).if_exists().within(&t)), Nothing);
                rig.ok(write(job(id)).within(&t));
            }
            assert_eq!(
                [rig.answer(commit(&t)), rig.poll(outsider), rig.poll(waiter)],
                [Done, Got(size), Nothing]
            );
        }
    });
}

#[test]
fn draining_the_overlap_of_wide_ranges_is_not_quadratic() {
    check(|rig, size| {
        rig.finish_all((0..size).map(|id| write(wide(id, [id % 2, id / 2 % 2]))));
        move |rig| {
            for id in (3..size).step_by(4) {
                assert_eq!(rig.answer(take(jobs().range("f0", 1..).range("f1", 1..))), Got(id));
            }
        }
    });
}

#[test]
fn many_readers_of_one_entry_and_counts_of_many_own_writes_cost_no_more_each() {
    check(|rig, size| {
        fill(rig, 1);
        let (readers, writer) = (begin_many(rig, size), rig.begin());
        move |rig| {
            readers.iter().for_each(|t| assert_eq!(rig.call(read(only(0)).within(t)), Got(0)));
            for id in 1..=size {
                rig.ok(write(job(id)).within(&writer));
                assert_eq!(rig.answer(count(jobs()).within(&writer)), Counted(id + 1));
            }
            rig.finish_all(readers.iter().map(commit));
        }
    });
}

#[test]
fn the_deadlock_check_goes_in_steps_and_spares_a_writer_that_waits_for_nobody() {
    check(|rig, size| {
        let (writer, others) = (rig.begin(), begin_many(rig, size));
        rig.finish_all((0..size).map(|id| write(job(id)).within(&writer)));
        rig.start(take(only(u64::MAX)).blocking().within(&writer));
        for (t, id) in others.iter().zip(size..) {
            rig.ok(write(job(id)).within(t));
            rig.start(take(jobs().range("id", id - size..=id - size)).blocking().within(t));
        }
        move |rig| {
            rig.pass(ms(5600));
            assert_eq!(rig.engine.stats().transactions as u64, size + 1);
        }
    });
}

#[test]
fn timers_that_fire_together_are_worked_off_in_steps() {
    check(|rig, size| {
        for id in 0..size {
            let t = rig.begun(begin().lease(ms(10)));
            rig.ok(write(job(id)).within(&t));
            rig.start(take(only(size + id)).timeout(ms(10)));
        }
        write_in_batches(rig, (0..size).map(job), ms(20), ms(10));
        move |rig| {
            rig.pass(ms(20));
            assert_eq!(rig.engine.stats(), crate::Stats { clients: 1, ..Default::default() });
        }
    });
}

#[test]
fn a_client_that_holds_very_much_acknowledges_reconnects_and_leaves_in_steps() {
    let ends: [fn(&mut Rig, ClientKey); 4] = [
        |rig, client| {
            rig.send(client, ClientMessage::Acknowledge(RequestId(0), RequestId(u64::MAX)))
        },
        |rig, _| _ = rig.connect(resumption(1)),
        |rig, client| rig.send(client, ClientMessage::Goodbye),
        |rig, client| {
            rig.disconnect(client);
            rig.pass(ms(40_000));
        },
    ];
    for end in ends {
        check(|rig, size| {
            fill(rig, size);
            rig.finish(count(jobs()));
            let client = rig.remote(1);
            for id in size..2 * size {
                for op in [take(jobs()), take(only(id)).blocking(), notify(only(id)), begin()] {
                    rig.start_as(client, op);
                }
            }
            move |rig| end(rig, client)
        });
    }
}

#[test]
fn a_long_run_of_calls_lets_others_in() {
    check(|_, size| {
        move |rig| {
            assert!(rig.call_all((0..size).map(|id| write(job(id)))).iter().all(|is| *is == Done))
        }
    });
}

#[test]
fn a_batch_leaves_filing_in_very_many_indexes_for_later() {
    check(|rig, size| {
        let by_range = |number: u64| jobs().range(&format!("f{number}"), 0..);
        (0..20).for_each(|number| drop(rig.finish(count(by_range(number)))));
        move |rig| {
            write_in_batches(
                rig,
                (0..size / 3).map(|id| wide(id, [id; 20])),
                Span::FOREVER,
                Span::ZERO,
            );
            assert_eq!(rig.answer(count(by_range(19))), Counted(size / 3));
        }
    });
}
