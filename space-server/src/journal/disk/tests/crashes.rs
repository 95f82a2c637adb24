//! Crashes at every step of IO, and checks what is then recovered against the model.
//!
//! `SPACE_CRASH_RUNS` sets how many workloads are run, and `SPACE_SEED` the first one's seed.

use fastrand::Rng;

use super::simulated::{Image, SimulatedFolder};
use super::workload::Machine;
use crate::engine::tests::commands::Lasting;
use crate::engine::tests::histories::History;
use crate::engine::tests::rig::*;
use crate::journal::files::{Cut, open, visit_portions};
use crate::journal::interface::{Journal, Position};
use crate::seeds::for_each_seed;

const STEPS: usize = 60;

/// In order.
type Contents = Vec<Lasting>;

fn plain(id: usize) -> Lasting {
    Lasting { id, expires: u64::MAX, due: None, attempts: 0 }
}

/// Recovers, and gives what a client would then find.
fn recover(folder: &SimulatedFolder) -> Contents {
    let stored = open(folder).unwrap_or_else(|error| panic!("{error}")).stored;
    let now = stored.time;
    let entries = stored.into_available_entries(now);
    entries
        .map(|(_, stored, marks)| Lasting {
            id: id_of(&stored.entry) as usize,
            expires: stored.deadline.0,
            due: marks.due.map(|due| due.0),
            attempts: marks.attempts,
        })
        .collect()
}

/// What is found must be a state that the space was in, no earlier than the last that it revealed.
/// From then on it must stay the same, whenever the power fails.
fn check(image: &Image, allowed: &[Contents], rng: &mut Rng) {
    // Without a power cut it was only the process that died, and unsynced bytes can still be read.
    let folder = SimulatedFolder::holding(if rng.u8(..3) == 0 {
        image.clone()
    } else {
        image.after_power_cut(rng)
    });
    folder.state().history = Some(Vec::new());
    let found = recover(&folder);
    assert!(allowed.contains(&found), "found {found:?}, which is none of {allowed:?}");

    let during_recovery = folder.state().history.take().unwrap();
    for (step, image) in during_recovery.iter().enumerate() {
        let again = recover(&SimulatedFolder::holding(image.after_power_cut(rng)));
        let is_over = step + 1 == during_recovery.len();
        assert!(
            if is_over { again == found } else { allowed.contains(&again) },
            "a crash in recovery left {again:?}"
        );
    }
    if rng.u8(..10) == 0 {
        let (mut machine, mut rig) = Machine::boot(&folder, false, Time(0)).unwrap();
        rig.ok(write(job(999)));
        machine.settle(&mut rig);
        let image = folder.state().image.after_power_cut(rng);
        assert_eq!(recover(&SimulatedFolder::holding(image)), [found, vec![plain(999)]].concat());
    }
}

/// Gives the folder at the end.
fn run_workload(seed: u64, relaxed: bool, fail_after: Option<usize>) -> SimulatedFolder {
    let (folder, mut rng) = (SimulatedFolder::default(), Rng::with_seed(seed));
    folder.state().history = Some(Vec::new());
    folder.state().fail_after = fail_after;
    folder.state().is_quick = seed % 2 == 1;
    let mut check_steps = |allowed: &[Contents]| {
        let images = folder.state().history.replace(Vec::new()).unwrap();
        images.iter().for_each(|image| check(image, allowed, &mut rng));
    };
    let booted = Machine::boot(&folder, relaxed, START);
    check_steps(&[vec![]]);
    let Ok((mut machine, rig)) = booted else { return folder };

    let (mut history, mut schedule) = (History::new(seed, rig), Rng::with_seed(!seed));
    // After each step: what its replies wait for, and what the model holds.
    let (mut awaited, mut states): (Vec<Position>, Vec<Contents>) =
        (vec![Position::default()], vec![vec![]]);
    for id in 0..STEPS {
        history.step(id);
        awaited.push(machine.append(&mut history.rig));
        states.push(history.model.committed());
        for _ in 0..schedule.u8(..8) {
            // Relaxed mode promises some earlier state, but not the latest.
            let revealed = |machine: &Machine| {
                if relaxed {
                    0
                } else {
                    awaited.partition_point(|position| *position <= machine.disk.safe()) - 1
                }
            };
            let before = revealed(&machine);
            machine.step(&history.rig, &mut schedule);
            check_steps(&states[before..]);
            if !relaxed {
                // A step reveals more only at its end, and may do so without any IO.
                let image = folder.state().image.clone();
                folder.state().history = Some(vec![image]);
                check_steps(&states[revealed(&machine)..]);
            }
        }
        if let Some(failure) = &machine.failure {
            assert!(failure.to_string().contains("free some space"), "{failure}");
            break;
        }
    }
    folder
}

#[test]
fn a_crash_at_any_step_keeps_all_that_was_revealed_and_each_commit_whole() {
    let [snapshots, spares] = [0; 2].map(std::cell::Cell::new);
    for_each_seed("SPACE_CRASH_RUNS", 30, |seed| {
        let files = run_workload(seed, false, None).state().image.contents();
        let count = |start| files.keys().filter(|name| name.starts_with(start)).count();
        snapshots.update(|sum| sum + count("snapshot"));
        spares.update(|sum| sum + count("log-0000000000"));
    });
    assert!(spares.get() > 0, "no workload kept a spare log");
    assert!(snapshots.get() > 0, "no workload reached a snapshot");
}

#[test]
fn a_folder_that_is_read_in_portions_gives_the_entries_that_a_start_finds() {
    for_each_seed("SPACE_CRASH_RUNS", 6, |seed| {
        let (folder, mut rng) = (SimulatedFolder::default(), Rng::with_seed(seed));
        let (mut machine, mut rig) = Machine::boot(&folder, false, START).unwrap();
        // Transactions of a few entries are then stored in slices.
        rig.engine.set_pace(Pace { slice: 2, ..Pace::default() });
        rig.engine.allow_format(Format::NEWEST);
        for round in 0..100 {
            let t = rig.begin();
            let leases: Vec<_> = (0..5).map(|_| rig.grant(write(job(round)))).collect();
            (0..rng.u8(..5)).for_each(|_| drop(rig.finish(write(job(round)).within(&t))));
            (0..rng.u8(..5)).for_each(|_| drop(rig.finish(take(jobs()).within(&t))));
            rig.finish(renew(leases[4].id, ms(rng.u64(..1 << 30))));
            rig.finish(if rng.bool() { commit(&t) } else { abort(&t) });
            machine.settle(&mut rig);
        }
        let (scratch, mut found, mut sizes) =
            (tempfile::tempdir().unwrap(), Vec::new(), Vec::new());
        let collect = |portion: Stored| {
            sizes.push(portion.entries.len());
            found.extend(portion.into_available_entries(START));
            Ok(())
        };
        visit_portions(&folder, Cut { portions: 3, run: 4 }, scratch.path(), drop, collect)
            .unwrap();
        found.sort_by_key(|(serial, ..)| *serial);
        assert!(sizes.iter().all(|size| *size > 0), "{sizes:?}");
        assert_eq!(
            found,
            Vec::from_iter(open(&folder).unwrap().stored.into_available_entries(START))
        );
        assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    });
}

#[test]
fn a_crash_in_relaxed_mode_leaves_an_earlier_state_whole() {
    for_each_seed("SPACE_CRASH_RUNS", 15, |seed| drop(run_workload(seed, true, None)));
}

#[test]
fn a_full_disk_or_a_failed_sync_at_any_step_reveals_nothing_that_is_not_stored() {
    for_each_seed("SPACE_CRASH_RUNS", 50, |seed| {
        let folder = run_workload(seed, false, Some(seed as usize % 50));
        assert!(folder.state().failed || seed % 50 > 25, "the fault was never reached");
    });
}

#[test]
fn disk_use_follows_live_data_amid_churn() {
    let folder = SimulatedFolder::default();
    let (mut machine, mut rig) = Machine::boot(&folder, false, START).unwrap();
    (0..500).for_each(|id| drop(rig.ok(write(job(id)))));
    let mut schedule = Rng::with_seed(0);
    for id in 500..5000 {
        rig.ok(write(job(id)));
        rig.ok(take(only(id)));
        machine.append(&mut rig);
        (0..50).for_each(|_| machine.step(&rig, &mut schedule));
        let used: usize = folder.state().image.contents().values().map(Vec::len).sum();
        // In these tiny records a job takes 50 bytes. The rest is what is logged during a snapshot.
        assert!(used <= 3 * 500 * 50 + 20_000, "{used} bytes are used");
    }
    (1..500).for_each(|id| drop(rig.ok(take(only(id)))));
    machine.settle(&mut rig);
    assert!(folder.state().image.contents().values().map(Vec::len).sum::<usize>() < 4000);
    assert_eq!(recover(&folder), [plain(0)]);
}

#[test]
fn a_run_that_has_revealed_anything_is_remembered_even_in_relaxed_mode() {
    for_each_seed("SPACE_CRASH_RUNS", 20, |seed| {
        let folder = SimulatedFolder::default();
        let (mut machine, mut rig) = Machine::boot(&folder, true, START).unwrap();
        let epoch = rig.grant(write(job(1))).id.epoch;
        machine.append(&mut rig);
        while machine.disk.safe() == Position::default() {
            machine.step_log();
            machine.step_engine(&rig);
        }
        let image = folder.state().image.after_power_cut(&mut Rng::with_seed(seed));
        let stored = open(&SimulatedFolder::holding(image)).unwrap().stored;
        assert!(stored.run.is_some_and(|run| run.epoch == epoch) && stored.may_have_lost_effects());
    });
}

#[test]
fn a_snapshot_shows_no_commit_that_the_log_could_still_lose() {
    for_each_seed("SPACE_CRASH_RUNS", 20, |seed| {
        let (folder, mut rng) = (SimulatedFolder::default(), Rng::with_seed(seed));
        let (mut machine, mut rig) = Machine::boot(&folder, true, START).unwrap();
        (0..20).for_each(|id| drop(rig.ok(write(job(id)))));
        machine.settle(&mut rig);
        machine.rest();
        folder.state().history = Some(Vec::new());
        for round in 0..60 {
            let t = rig.begin();
            for op in
                [update(only(rng.u64(..20)), job(round % 20)), update(jobs(), job(round % 20))]
            {
                rig.call(op.within(&t));
            }
            rig.ok(commit(&t));
            machine.append(&mut rig);
            for _ in 0..6 {
                let _ = machine.step_log() | machine.step_snapshots() | machine.step_engine(&rig);
            }
        }
        let images = folder.state().history.take().unwrap();
        for image in images {
            assert_eq!(
                recover(&SimulatedFolder::holding(image.after_power_cut(&mut rng))).len(),
                20
            );
        }
    });
}
