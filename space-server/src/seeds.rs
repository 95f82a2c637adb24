//! Runs a seeded test many times, and says which seed failed.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// The variable `runs_variable` overrides the number of runs, and `SPACE_SEED` the first seed.
pub fn for_each_seed(runs_variable: &str, default_runs: u64, test: impl Fn(u64)) {
    let setting =
        |name, default| std::env::var(name).map_or(default, |text| text.parse().expect("a number"));
    let first = setting("SPACE_SEED", 0);
    for seed in first..first + setting(runs_variable, default_runs) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| test(seed))) {
            eprintln!("to repeat this: SPACE_SEED={seed} {runs_variable}=1");
            resume_unwind(panic);
        }
    }
}
