use super::simulated::{Image, SimulatedFolder};
use super::workload::Machine;
use crate::engine::tests::rig::*;
use crate::error::ServerError;
use crate::journal::files::{DataFile, FILE_HEADER, FileHeader, Folder, RECORD_HEADER, load, open};
use crate::journal::repair::copy_entries;
use crate::runtime::wall_time;

/// A folder at rest with jobs 0 to 7: an identity, a snapshot and two logs, none with padding.
fn sample() -> Image {
    let folder = SimulatedFolder::default();
    let (mut machine, mut rig) = Machine::boot(&folder, false, START).unwrap();
    let ops = (0..4)
        .map(|id| write(job(id)))
        .chain((10..20).flat_map(|id| [write(job(id)), take(only(id))]));
    ops.for_each(|op| drop(rig.ok(op)));
    machine.settle(&mut rig);
    for ids in [4..6, 6..8] {
        let mut log = open(&folder).unwrap().log;
        if ids.start == 6 {
            log.rotate(&folder).unwrap();
        }
        for id in ids {
            rig.ok(write(job(id)));
            log.append(&rig.engine.poll_effects().unwrap().effects, 0).unwrap();
            log.sync().unwrap();
        }
        log.seal().unwrap();
    }
    let image = folder.state().image.clone();
    assert_eq!(
        image.contents().into_keys().collect::<Vec<_>>(),
        ["extent", "identity", OLD_LOG, NEW_LOG, SNAPSHOT]
    );
    image
}

const SNAPSHOT: &str = "snapshot-0000000002";
const OLD_LOG: &str = "log-0000000002";
const NEW_LOG: &str = "log-0000000003";

fn changed(image: &Image, name: &str, change: impl FnOnce(&mut Vec<u8>)) -> SimulatedFolder {
    let (mut image, mut bytes) = (image.clone(), image.contents().remove(name).unwrap());
    change(&mut bytes);
    image.put(name, bytes);
    SimulatedFolder::holding(image)
}

fn jobs_in(folder: &SimulatedFolder) -> Vec<u64> {
    Machine::boot(folder, false, START).unwrap().1.drain()
}

#[track_caller]
fn assert_refused(folder: &SimulatedFolder, name: &str, at_most_at: usize) {
    let before = folder.state().image.contents();
    let Err(ServerError::Damaged(damage)) = open(folder) else {
        panic!("{name} was accepted with damage at {at_most_at}")
    };
    assert!(damage.path.ends_with(name) && damage.offset <= at_most_at as u64, "{damage}");
    assert!(folder.state().image.contents() == before, "a refused folder was changed");
}

#[test]
fn a_flipped_bit_anywhere_stops_the_start_and_names_file_and_offset() {
    let image = sample();
    for (name, bytes) in image.contents() {
        for at in 0..bytes.len() {
            let folder = changed(&image, &name, |bytes| bytes[at] ^= 1 << (at % 8));
            if name == NEW_LOG && at >= bytes.len() - RECORD_HEADER {
                // The seal holds nothing, and is itself the tail.
                assert_eq!(jobs_in(&folder), Vec::from_iter(0..8));
            } else {
                assert_refused(&folder, &name, at);
            }
        }
    }
}

#[test]
fn after_a_crash_only_the_newest_log_may_be_cut_short() {
    let image = sample();
    for (name, bytes) in image.contents() {
        for len in 0..bytes.len() {
            let folder = changed(&image, &name, |bytes| bytes.truncate(len));
            if name == NEW_LOG && len >= FILE_HEADER {
                let jobs = jobs_in(&folder);
                assert!(jobs.len() >= 6 && jobs == Vec::from_iter(0..jobs.len() as u64));
            } else {
                assert_refused(&folder, &name, len);
            }
        }
    }
}

#[test]
fn garbage_after_the_last_record_heals_for_good() {
    let folder = changed(&sample(), NEW_LOG, |bytes| bytes.extend([0xab; 300_000]));
    assert!(load(&folder).unwrap().tail.unwrap().is_torn);
    let (mut machine, mut rig) = Machine::boot(&folder, false, START).unwrap();
    rig.ok(write(job(8)));
    machine.settle(&mut rig);
    machine.rest();
    assert!(!load(&folder).unwrap().tail.unwrap().is_torn);
    assert_eq!(jobs_in(&folder), Vec::from_iter(0..9));
}

#[test]
fn a_missing_file_stops_the_start() {
    for name in ["identity", SNAPSHOT, OLD_LOG, NEW_LOG] {
        let folder = SimulatedFolder::holding(sample());
        folder.remove(name).unwrap();
        assert_refused(&folder, name, 0);
    }
}

#[test]
fn a_newer_format_is_refused_as_such() {
    let header = FileHeader { version: 3, ..FileHeader::new(0) }.encode(DataFile::Identity);
    let folder =
        changed(&sample(), "identity", |bytes| bytes[..FILE_HEADER].copy_from_slice(&header));
    assert!(
        open(&folder)
            .err()
            .unwrap()
            .to_string()
            .contains("format version 3, and this server knows only up to 2")
    );
}

#[test]
fn a_salvage_loses_only_what_the_damaged_record_held() {
    let image = sample();
    let first_record = FILE_HEADER + 8;
    let cases = [
        (NEW_LOG, first_record, vec![0, 1, 2, 3, 4, 5, 7]),
        (NEW_LOG, 21, Vec::from_iter(0..8)),
        (SNAPSHOT, first_record, Vec::from_iter(0..8)),
        ("identity", first_record, Vec::from_iter(0..8)),
    ];
    for (name, at, jobs) in cases {
        let (source, target) =
            (changed(&image, name, |bytes| bytes[at] ^= 1), SimulatedFolder::default());
        let findings = copy_entries(load(&source).unwrap(), None, &target, wall_time()).unwrap();
        assert_eq!(
            (findings.entries, findings.damage.len(), findings.has_identity),
            (jobs.len(), 1, name != "identity")
        );
        // Without a run, the first start makes up a new id.
        let copy = load(&target).unwrap().stored;
        assert!(copy.run.is_none() && copy.clients.is_empty());
        assert_eq!(jobs_in(&target), jobs);
    }
}

#[test]
fn after_an_orderly_stop_losing_the_logs_end_is_damage() {
    let folder = SimulatedFolder::holding(sample());
    let (mut machine, mut rig) = Machine::boot(&folder, false, START).unwrap();
    machine.settle(&mut rig);
    rig.ok(write(job(8)));
    machine.settle(&mut rig);
    machine.stop();
    let image = folder.state().image.clone();
    let newest = image.contents().into_keys().rfind(|name| name.starts_with("log")).unwrap();
    assert_refused(
        &changed(&image, &newest, |bytes| bytes[FILE_HEADER..].fill(0)),
        &newest,
        FILE_HEADER,
    );
    assert_refused(
        &changed(&image, &newest, |bytes| bytes.truncate(FILE_HEADER)),
        &newest,
        FILE_HEADER,
    );
}

#[test]
fn a_salvage_reads_on_past_a_lost_first_sector() {
    let (source, target) = (
        changed(&sample(), NEW_LOG, |bytes| bytes[..2 * FILE_HEADER].fill(0)),
        SimulatedFolder::default(),
    );
    copy_entries(load(&source).unwrap(), None, &target, wall_time()).unwrap();
    assert_eq!(jobs_in(&target), [0, 1, 2, 3, 4, 5, 7]);
}
