//! A quick pass of each target over its samples and over seeded changes to them, and what longer runs have found.

mod findings;
mod samples;

use std::path::Path;

use fastrand::Rng;

use crate::seeds::for_each_seed;

/// Each with its samples, and how many changed ones a quick pass tries.
type Target = (&'static str, fn(&[u8]), fn() -> Vec<Vec<u8>>, u64);

const TARGETS: [Target; 9] = [
    ("calls", super::calls, samples::calls, 1000),
    ("streams", super::streams, samples::streams, 50),
    ("replies", super::replies, samples::replies, 3000),
    ("codec", super::codec, samples::values, 5000),
    ("folder", super::folder, samples::folders, 300),
    ("members", super::members, samples::members, 500),
    ("url", super::url, samples::urls, 5000),
    ("import", super::import, samples::files, 2000),
    ("certificate", super::certificate, samples::certificates, 500),
];

fn changed(samples: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
    let mut pick = || &samples[rng.usize(..samples.len())];
    let (mut input, other) = (pick().clone(), pick());
    for _ in 0..rng.u8(1..4) {
        let at = rng.usize(..input.len());
        match rng.u8(..8) {
            0 => input.extend(other),
            1 => input.truncate(at + 1),
            2 => input.insert(at, other[rng.usize(..other.len())]),
            3 => input[at] = rng.u8(..),
            4 => input[at] = [0, 1, 0x7f, 0x80, 0xff][rng.usize(..5)],
            5 => input[at] ^= 1 << rng.u8(..8),
            _ => input[at] = input[at].wrapping_add_signed(rng.i8(-2..3)),
        }
    }
    input
}

#[test]
fn no_target_fails_on_its_samples_or_on_seeded_changes_to_them() {
    for (name, target, samples, runs) in TARGETS {
        println!("target: {name}");
        let samples = samples();
        samples.iter().for_each(|sample| target(sample));
        for_each_seed("SPACE_FUZZ_RUNS", runs, |seed| {
            target(&changed(&samples, &mut Rng::with_seed(seed)))
        });
    }
}

#[test]
#[ignore = "it writes the samples that `cargo fuzz` starts from"]
fn write_the_corpus() {
    for (name, _, samples, _) in TARGETS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/corpus").join(name);
        std::fs::create_dir_all(&folder).unwrap();
        for (number, sample) in samples().into_iter().enumerate() {
            std::fs::write(folder.join(format!("sample-{number}")), sample).unwrap();
        }
    }
}
