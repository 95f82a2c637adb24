//! Nested transactions across several spaces, or the partitions of one, with faults in the network and crashes.
//!
//! `SPACE_SIMULATIONS` sets how many are run, and `SPACE_SEED` the first one's seed.

mod application;
mod network;

use std::collections::BTreeSet;

use fastrand::Rng;

use super::rig::*;
use crate::seeds::for_each_seed;
use application::{Application, Record};
use network::{Network, SPACES};

const TOKENS: u64 = 9;

/// After this many steps the network is perfect again.
const STORMY_STEPS: usize = 3000;

/// `crashes` says which space crashes after a step. Gives the number of steps until the programs
/// were done, and the programs.
fn simulate(
    seed: u64,
    programs: u64,
    fault_rate: f64,
    mut crashes: impl FnMut(usize) -> Option<usize>,
) -> (usize, Vec<Application>) {
    // With a short memory of outcomes, only what must be stored can keep the spaces agreed.
    let limits = Limits {
        outcomes: if fault_rate > 0.0 && seed % 4 < 2 { 1 } else { 1000 },
        ..Limits::default()
    };
    let mut network = Network::new(Rng::with_seed(seed), &limits);
    if seed / 4 % 2 != seed % 2 {
        network.partition();
    }
    for id in 0..TOKENS {
        let place = network.place_of(&job(id)).unwrap_or(id as usize % SPACES);
        network.nodes[place].rig.ok(write(job(id)));
    }
    network.flush();
    let mut programs: Vec<_> =
        (1..=programs).map(|number| Application::new(&mut network.rng, number * 1000)).collect();
    let mut busy_steps = 0;
    for step in 0.. {
        let is_busy = !programs.iter().all(Application::is_done);
        if !is_busy && network.is_at_rest() {
            break;
        }
        assert!(step < 10 * STORMY_STEPS, "it does not settle");
        busy_steps += usize::from(is_busy);
        network.fault_rate = if step < STORMY_STEPS { fault_rate } else { 0.0 };
        let actor = network.rng.usize(..programs.len());
        match network.rng.u16(..300) {
            0 if network.fault_rate > 0.0 => network.pass(ms(4000)),
            1..100 => programs[actor].act(&mut network),
            _ if network.deliver() => {}
            _ => network.pass(ms(if is_busy { 100 } else { 1000 })),
        }
        // Half of the crashes come before the step's effects are stored, and half after its output has left.
        if network.rng.bool() {
            network.flush();
            programs.iter_mut().for_each(|program| program.listen(&mut network));
        }
        crashes(step)
            .filter(|_| step < STORMY_STEPS)
            .into_iter()
            .for_each(|node| network.crash(node));
        network.flush();
        programs.iter_mut().for_each(|program| program.listen(&mut network));
    }
    check(&mut network, &programs);
    (busy_steps, programs)
}

fn check(network: &mut Network, programs: &[Application]) {
    network.dissolve();
    let mut found = Vec::new();
    for node in 0..SPACES {
        network.crash(node);
        let ids = network.nodes[node].rig.drain();
        assert!(
            ids.iter().all(|id| network.place_of(&job(*id)).is_none_or(|place| place == node)),
            "an entry lies in the wrong partition"
        );
        found.extend(ids);
    }
    found.sort_unstable();
    assert_eq!(
        found,
        serial_outcome(programs, &found),
        "the spaces hold other entries than the model"
    );
}

/// Whether each transaction's work has survived, by what its program was told and by its marks.
fn survivals(records: &[Record], found: &[u64]) -> Vec<bool> {
    // `None` where nothing shows it. Parents come first.
    let mut survived: Vec<Option<bool>> = Vec::new();
    for record in records {
        let told =
            match (record.parent.map_or(Some(true), |parent| survived[parent]), record.committed) {
                (Some(false), _) | (_, Some(false)) => Some(false),
                (Some(true), Some(true)) => Some(true),
                _ => None,
            };
        let mut signs = record.marks.iter().map(|mark| found.contains(mark)).chain(told);
        let first = signs.next();
        assert!(
            signs.all(|sign| Some(sign) == first),
            "the spaces disagree on {record:?}; they hold {found:?}"
        );
        survived.push(first);
    }
    survived.into_iter().map(|survived| survived == Some(true)).collect()
}

/// What one space would hold that has done just the surviving work. Each take must be possible there.
fn serial_outcome(programs: &[Application], found: &[u64]) -> Vec<u64> {
    let survivors = programs.iter().flat_map(|Application { records, .. }| {
        records
            .iter()
            .zip(survivals(records, found))
            .filter_map(|(record, has)| has.then_some(record))
    });
    let survivors = Vec::from_iter(survivors);
    let written = survivors.iter().flat_map(|record| record.put.iter().chain(&record.marks));
    let mut model: BTreeSet<_> = (0..TOKENS).chain(written.copied()).collect();
    for Application { records, .. } in programs {
        let is_own = |token| records.iter().any(|record| record.put.contains(token));
        for token in records.iter().flat_map(|record| &record.took) {
            assert!(
                model.contains(token) || is_own(token),
                "{token} was taken, but never committed"
            );
        }
    }
    for token in survivors.iter().flat_map(|record| &record.took) {
        assert!(model.remove(token), "{token} was taken twice, or its write has been undone");
    }
    model.into_iter().collect()
}

#[test]
fn without_faults_every_commit_succeeds() {
    for_each_seed("SPACE_SIMULATIONS", 100, |seed| {
        for program in simulate(seed, 3, 0.0, |_| None).1 {
            assert!(
                !program.is_unwinding
                    && program.records.iter().all(|record| record.committed == record.wanted),
                "{:?}",
                program.records
            );
        }
    });
}

#[test]
fn a_crash_of_any_space_at_any_step_leaves_all_agreed() {
    for_each_seed("SPACE_SIMULATIONS", 6, |seed| {
        let (steps, _) = simulate(seed, 1, 0.05, |_| None);
        for (at, node) in (0..steps + 10).flat_map(|at| (0..SPACES).map(move |node| (at, node))) {
            simulate(seed, 1, 0.05, |step| (step == at).then_some(node));
        }
    });
}

#[test]
fn a_bad_network_and_many_crashes_leave_all_agreed() {
    for_each_seed("SPACE_SIMULATIONS", 500, |seed| {
        let (mut rng, rarity) = (Rng::with_seed(!seed), [30, 100, 1000][seed as usize % 3]);
        simulate(seed, 4, [0.02, 0.2][seed as usize % 2], |_| {
            (rng.u16(..rarity) == 0).then(|| rng.usize(..SPACES))
        });
    });
}
