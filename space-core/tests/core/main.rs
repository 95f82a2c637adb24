//! Entries, templates, the codec and the frames, without a server.

mod codec;
mod derive;
mod frames;
mod serde_attributes;
mod subtypes;
mod times;

use proptest::test_runner::{Config, RngSeed};

/// Property tests repeat from run to run, unless `PROPTEST_RNG_SEED` picks other cases.
fn seeded() -> Config {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    println!("PROPTEST_RNG_SEED={}", config.rng_seed);
    config
}

#[test]
fn each_misuse_of_a_macro_gives_one_clear_error() {
    trybuild::TestCases::new().compile_fail("tests/misuse/*.rs");
}
